"""Pictures of the complex plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import COLORS, GREY, array, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hebbtorch.theory.boundary import Boundary


def spectrum(
    eigenvalues: ArrayLike | None = None,
    boundary: Boundary | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
    title: str | None = None,
    stability_line: bool = True,
    outliers: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw sampled eigenvalues in the complex plane, under the boundary that the theory gives.

    To lay several spectra over each other, draw them on one `ax`, each with its own `label` and `color`.

    Args:
        eigenvalues: Complex values of any shape, or None to draw the theory alone.
        boundary: The result of a law's `boundary()`, or None to draw the sample alone.
        label: The name of this spectrum in the legend.
        color: The colour of both the dots and the boundary.
        stability_line: Whether to draw the dashed line Re λ = 1, to the right of which an eigenvalue is
            unstable.
        outliers: The result of a law's `outliers()`, drawn as rings.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons=300, num_patterns=6, seed=0)
        >>> law = ht.SpectralLaw(net.rule, net.alpha)
        >>> ax = ht.plots.spectrum(ht.eigenvalues(net, reduced=True), law.boundary())
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['sampled', 'theory', 'stability limit']
    """
    ax, is_first_spectrum = axes(ax), ax is None or not ax.has_data()
    if eigenvalues is not None:
        values = array(eigenvalues).ravel()
        size = float(np.clip(220 / np.sqrt(max(len(values), 1)), 1.5, 14))
        is_named_by_its_boundary = label is not None and boundary is not None
        name = "_" if is_named_by_its_boundary else label or "sampled"
        ax.scatter(
            values.real,
            values.imag,
            size,
            color or COLORS[0],
            linewidths=0,
            alpha=0.6,
            label=name,
            rasterized=True,
        )
    if boundary is not None:
        _outline(ax, boundary, color or "black", label or "theory")
    if outliers is not None and len(points := array(outliers).ravel()):
        name = "outliers (theory)" if label is None else "_"
        ax.scatter(points.real, points.imag, 60, "none", edgecolors=color or "black", label=name)
    if stability_line and is_first_spectrum:
        _stability_line(ax)
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, r"Re $\lambda$", r"Im $\lambda$", title)


def plane_map(
    w: ArrayLike,
    values: ArrayLike,
    boundary: Boundary | None = None,
    *,
    label: str = "density",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a function on the complex plane, such as a law's density, in logarithmic colour.

    It is blank where the function is zero.

    Args:
        w: A two-dimensional grid of complex points.
        values: The function at those points.
        boundary: A law's boundary to draw over it.
        label: The label of the colour scale.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    from matplotlib.colors import LogNorm

    ax, grid, shown = axes(ax), array(w), array(values)
    shown = np.ma.masked_where(~(np.isfinite(shown) & (shown > 0)), shown)
    if shown.count():
        low, high = np.quantile(shown.compressed(), [0.01, 0.995])
        norm = LogNorm(min(low, high / 2), high)
        mesh = ax.pcolormesh(grid.real, grid.imag, shown, norm=norm, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label, extend="both", pad=0.02)
    if boundary is not None:
        _outline(ax, boundary, "black", "_", width=0.5)
    _stability_line(ax)
    ax.set_aspect("equal")
    return finish(ax, r"Re $\lambda$", r"Im $\lambda$", title)


def _outline(ax: Axes, boundary: Boundary, color: str, label: str, width: float = 0.8) -> None:
    for index, curve in enumerate(map(array, [*boundary.outer, *boundary.voids])):
        ax.plot(curve.real, curve.imag, color=color, linewidth=width, label="_" if index else label)


def _stability_line(ax: Axes) -> None:
    ax.axvline(1, color=GREY, linestyle="--", linewidth=0.9, label="stability limit")
