"""The spectrum of J, or of the Jacobian at Gaussian currents, sampled and in theory."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import _memory, plots
from hebbtorch.app import build, laws, networks
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Spectrum
from hebbtorch.couplings.base import MAX_DENSE_NEURONS, SPECTRUM
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network
from hebbtorch.plots._common import array
from hebbtorch.spectra.eigen import computed_eigenvalues, with_omitted
from hebbtorch.spectra.jacobian import MAX_DIRECT_SIZE, Jacobian
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.theory.boundary import Boundary
from hebbtorch.theory.through import CellLaw

HEADLINE = ("right_edge_sampled", "right_edge_theory", "voids", "fraction_inside")
_MAX_TESTED = 4000  # eigenvalues that are tested for fraction_inside
_RIGHTMOST = 4


class Sample(NamedTuple):
    """The eigenvalues of a batch of networks.

    Attributes:
        values: All but those that are known in advance, or else the rightmost few, of shape (batch, n).
        whole: Whether `values` are the former.
        edges: Each network's largest real part.
    """

    values: Tensor
    whole: bool
    edges: Tensor


def run(config: Config, task: Spectrum, report: Report) -> None:
    _memory.require(
        "The maps", (task.grid, task.grid), torch.empty(0, device="cpu"), "Lower task.grid.", copies=100
    )
    net = networks.kind(config).build(report).net
    currents = (
        build.gaussian_currents(net, task.current_variance, config.seed) if task.current_variance else None
    )
    law = laws.spectral_law(config, task.current_variance)
    eigenvalues = sample_eigenvalues(report, net, currents)

    report_spectrum(config, report, eigenvalues, law, at_rest=currents is None)
    report.measure(
        voids=None, fraction_inside=None, spectral_radius=None, margin=None, unstable_fraction=None
    )
    if law is None:
        if not laws.uncovered_cell(config, task.current_variance):  # such a cell has had its own remark
            report.remark(
                "No large-N law applies to these networks, so only the sampled eigenvalues are shown."
            )
        return
    boundary = law.boundary()
    report.measure(voids=len(boundary.voids))
    report.keep(**_curves(boundary))
    if isinstance(law, CellLaw):
        report.remark(
            "For this cell the theory gives the boundary and the edge. For the density of J, use cell=plain."
        )
        return
    # The law's continuous part leaves out the eigenvalues that are zero by rank.
    rank = round((1 - law.zero_fraction().item()) * net.neurons)
    nonzero = eigenvalues.values.gather(
        -1, eigenvalues.values.abs().argsort(descending=True)[..., :rank]
    ).cpu()
    tested = nonzero[: max(1, _MAX_TESTED // max(rank, 1))]
    report.measure(
        spectral_radius=law.spectral_radius(),
    )
    report.average(fraction_inside=law.contains(tested).double().mean(-1) if eigenvalues.whole else None)
    report.measure(margin=law.margin(), unstable_fraction=law.unstable_fraction())
    if law.lies_on_a_line():
        report.remark(
            "This spectrum lies on a line, so it has no density or correlator in the plane to draw."
        )
    else:
        _report_maps(report, law, boundary, task.grid)


def sample_eigenvalues(
    report: Report, net: Network, currents: Tensor | None = None, *, max_rows: int = MAX_DENSE_NEURONS
) -> Sample:
    """Find the eigenvalues at these currents, or those of J without any.

    If the Jacobian cannot be reduced and has more than `max_rows` rows, only the rightmost are found.
    """
    jacobian = _jacobian(net, currents)
    whole = not jacobian.prefers_products or jacobian.width <= max_rows
    if whole:
        values = _one_by_one(report, jacobian, None)
    else:
        what = "a sparse J" if jacobian.is_sparse else "a Jacobian"
        report.remark(f"Of {what} this large, only the {_RIGHTMOST} rightmost eigenvalues are computed.")
        values = torch.full(
            (*jacobian.batch, _RIGHTMOST), torch.nan, dtype=net.dtype.to_complex(), device=net.device
        )
        with _tolerating_no_convergence(report, "right_edge_sampled is left out."):
            values = _one_by_one(report, jacobian, _RIGHTMOST)
    edges = with_omitted(values, jacobian, 1).real[:, 0]
    return Sample(values, whole, edges.where(values[:, 0].isfinite(), torch.nan))


def _jacobian(net: Network, currents: Tensor | None) -> Jacobian:
    """The Jacobian at the state with these currents, under the input that makes the field equal to them too."""
    if currents is None:
        return jacobian_at(net, None, None).reduced()
    state = build.state_of(net, currents)
    return jacobian_at(net, state, currents - equation_of(net, SPECTRUM).field(state, None)).reduced()


def _one_by_one(report: Report, jacobian: Jacobian, k: int | None) -> Tensor:
    """Find the eigenvalues. Large Jacobians need much time and memory, so they go one at a time under a progress bar."""
    if jacobian.width <= MAX_DIRECT_SIZE:
        return computed_eigenvalues(jacobian, k)
    return torch.stack(
        [computed_eigenvalues(each, k) for each in report.track(jacobian.members(), "eigenvalues")]
    )


def report_spectrum(
    config: Config,
    report: Report,
    eigenvalues: Sample | None,
    law: ht.SpectralLaw | CellLaw | None,
    *,
    at_rest: bool = True,
) -> None:
    """Report the right edges, and draw the eigenvalues under the boundary of their law. Either may be missing."""
    report.average(right_edge_sampled=eigenvalues and eigenvalues.edges)
    report.measure(right_edge_theory=None)
    matrix = "J" if at_rest else "JΦ′"
    if config.separation.name != "none":
        matrix = "1 + τ · Jacobian"
        if eigenvalues is None:
            report.remark(
                "Under a separation the coupling depends on the state, so there is no spectrum of J to show."
            )
    if config.has_other_cell:
        matrix = "1 + τ · Jacobian, at rest" if at_rest else "1 + τ · Jacobian"
    if cell := laws.uncovered_cell(config, float(not at_rest)):
        report.remark(f"The spectral law does not cover {cell}, so its metrics are undefined.")
    outliers = None
    if law is not None:
        with _tolerating_no_convergence(report, "right_edge_theory is left out."):
            report.measure(right_edge_theory=law.right_edge())
            if isinstance(law, CellLaw):
                report.measure(frequency_theory=law.frequency())
            if len(outliers := law.outliers()):
                report.keep(outliers_theory=outliers)
    if eigenvalues is None:
        return
    report.keep(eigenvalues=eigenvalues.values)
    values = array(eigenvalues.values)
    for part, numbers in (("real", values.real), ("imag", values.imag), ("modulus", np.abs(values))):
        report.histograms[f"eigenvalues/{part}"] = numbers

    def draw(ax: Any) -> None:
        boundary = None
        with _tolerating_no_convergence(report, "The spectrum is drawn without it."):
            boundary = None if law is None else law.boundary()
        plots.spectrum(
            values,
            boundary,
            outliers=outliers,
            title=f"{'Eigenvalues' if eigenvalues.whole else 'Rightmost eigenvalues'} of {matrix}",
            ax=ax,
        )

    report.plot("spectrum", draw, size=(5.4, 4.8))


@contextlib.contextmanager
def _tolerating_no_convergence(report: Report, consequence: str) -> Iterator[None]:
    """Turn a failure to converge into a remark, so that it does not cost a finished simulation."""
    try:
        yield
    except ht.ConvergenceError as error:
        report.remark(f"{error} {consequence}")


def _curves(boundary: Boundary) -> dict[str, Tensor]:
    named = {"outer": boundary.outer, "void": boundary.voids}
    return {f"{kind}_{index}": curve for kind, curves in named.items() for index, curve in enumerate(curves)}


def _report_maps(report: Report, law: ht.SpectralLaw, boundary: Boundary, points: int) -> None:
    outline = array(torch.cat(boundary.outer))
    pad = 0.03 * np.ptp(outline.real)
    x = np.linspace(outline.real.min() - pad, outline.real.max() + pad, points)
    y = np.linspace(-1, 1, points) * (outline.imag.max() + pad)
    w, axis = x + 1j * y[:, None], np.linspace(x[0], x[-1], 10 * points)
    density, correlator = law.density(w), law.eigenvector_correlator(w)  # one solution serves both
    on_axis = law.density(axis)

    report.keep(grid=w, density=density, correlator=correlator, real_axis=axis, real_axis_density=on_axis)
    report.plot(
        "density", plots.plane_map, w, density, boundary, label=r"density $\rho$", title="Eigenvalue density"
    )
    report.plot(
        "correlator", plots.plane_map, w, correlator, boundary, label="$O$", title="Eigenvector correlator"
    )
    shown = array(on_axis)
    report.plot(
        "real_axis_density",
        plots.curves,
        axis,
        {"theory": shown},
        xlabel=r"Re $\lambda$",
        ylabel=r"density $\rho$",
        title="Density along the real axis",
        log="y" if shown.max() > 30 * np.median(shown[shown > 0] if shown.any() else 1) else "",
    )
