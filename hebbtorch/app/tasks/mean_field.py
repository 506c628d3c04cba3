"""The dynamics at N = ∞, as lines over the dots of a simulation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, laws, networks
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, MeanField
from hebbtorch.dynamics.records import Run
from hebbtorch.meanfield.results import Recall, SteadyState
from hebbtorch.meanfield.theory import why_not_gaussian, why_sampled
from hebbtorch.model.network import Network

HEADLINE = ("variance_theory", "variance_sampled", "max_exponent_theory", "max_exponent_sampled")
_PATTERNS_DRAWN, _DOTS, _NEURONS_KEPT = 6, 40, 2000
_WEAK_CHAOS = 0.02  # an exponent in 1/τ, below which a few thousand neurons do not sustain chaos


def run(config: Config, task: MeanField, report: Report) -> None:
    solver, kind = build.solver(config, task.noise), networks.kind(config)
    course, state = _predictions(config, task, report)

    net = kind.build(report).net
    options: dict[str, Any] = {"noise": task.noise, "seed": config.seed, "progress": report.progress}
    assert net.patterns is not None
    # The theory starts the cell's first variable at the pattern itself, so its networks must too.
    cue = build.cue(net, 0) if course is None else net.patterns[:, 0]
    _report_recall(report, course, ht.simulate(net, cue, task.recall_duration, **options, **solver))

    settled = ht.simulate(
        net, build.gaussian_currents(net, 1, config.seed), task.transient, record=[], **options, **solver
    )
    sample = {"sample": lambda _, now: now[..., : min(_NEURONS_KEPT, net.neurons)]}
    later = ht.simulate(net, settled, task.duration, record=["variance", sample], **options, **solver)
    steps = build.lyapunov_solver(config, kind.lyapunov_step)
    top = ht.lyapunov_spectrum(net, settled, task.duration, transient=task.transient, k=1, **options, **steps)
    _report_steady_state(report, state, net, later, top.exponents[:, 0])


def _predictions(config: Config, task: MeanField, report: Report) -> tuple[Recall | None, SteadyState | None]:
    """The theory's recall and steady state. Either is None, with a remark, where the theory does not give it."""
    if cell := laws.uncovered_cell(config, at_rest=False):
        report.remark(
            f"The mean field does not cover {cell}, so its metrics are undefined and only networks are run."
        )
        return None, None
    theory, stepped = laws.mean_field(config, task.noise), laws.steps(config)
    state = None
    if theory.length is not None:
        report.remark("Open sequences have no steady state in the theory, so only their recall is predicted.")
    elif cause := why_not_gaussian(theory):
        report.remark(f"Only the recall is predicted, and no steady state: {cause}.")
    else:
        state = theory.steady_state()
    if stepped and state is not None:
        report.remark(
            "The steady state is that of the flow, and Euler steps differ from it in proportion to dt."
        )
    if cause := why_sampled(theory):
        report.remark(
            f"The theory's recall is sampled with large deferred networks, since {cause.partition(', so')[0]}. "
            f"Its standard error is at most task.tolerance={task.tolerance:g}."
        )
    options = {"tolerance": task.tolerance, "seed": config.seed, **stepped}
    return theory.recall(task.recall_duration, save_every=theory.tau / 10, **options), state


def _report_recall(report: Report, course: Recall | None, replay: Run) -> None:
    sampled = replay.overlaps.nanmean(1)
    report.measure(overlap_error_theory=None if course is None else course.standard_error.max())
    report.keep(
        times_sampled=replay.times,
        overlaps_sampled=sampled,
        variance_course_sampled=replay.variance.nanmean(1),
    )
    if course is None:
        report.plot("overlaps", plots.overlaps, replay.overlaps, replay.times, title="Recall of the networks")
        return
    times, count = replay.times.cpu(), min(len(course.patterns), replay.overlaps.shape[-1])
    peaks = course.overlaps[:, :count].abs().amax(0).cpu()
    reached = (
        (peaks > 0.1 * peaks[1:].max()).nonzero()[:, 0]
        if count > 1 and peaks[1:].any()
        else peaks.argmax()[None]
    )
    columns = reached[
        np.unique(np.linspace(0, len(reached) - 1, _PATTERNS_DRAWN).round().astype(int))
    ].tolist()
    shown = slice(None, None, max(1, len(times) // _DOTS))
    report.keep(
        times_theory=course.times,
        overlaps_theory=course.overlaps,
        variance_course_theory=course.variance,
        patterns_theory=course.patterns,
        overlap_errors_theory=course.standard_error,
    )

    names = {f"pattern {course.patterns[k]}": k for k in columns}
    lines = {name: course.overlaps[:, k] for name, k in names.items()}
    dots = {name: sampled[shown, course.patterns[k] % sampled.shape[-1]] for name, k in names.items()}
    options: dict[str, Any] = {
        "dots_x": times[shown],
        "xlabel": "time (s)",
        "title": "Recall: mean field (lines) and networks (dots)",
    }
    report.plot("overlaps", plots.curves, course.times, lines, dots=dots, ylabel="overlap $m$", **options)
    dots = {"_": replay.variance.nanmean(1)[shown]}
    report.plot(
        "variance",
        plots.curves,
        course.times,
        {"_": course.variance},
        dots=dots,
        ylabel="variance of the currents",
        **options,
    )


def _report_steady_state(
    report: Report, state: SteadyState | None, net: Network, later: Run, exponents: Tensor
) -> None:
    lags, covariances = ht.autocorrelation(later["sample"], later.times)
    sampled = {"variance": later.variance.mean(0), "max_exponent": exponents}
    for name, values in sampled.items():
        report.measure(**{f"{name}_theory": None if state is None else getattr(state, name)})
        report.average(**{f"{name}_sampled": values})
        report.keep(**{f"{name}_sampled": values})
    report.keep(lags_sampled=lags, autocovariance_sampled=covariances)
    report.measure(half_time_theory=None if state is None else state.half_time)
    if state is None:
        return
    if 0 < state.max_exponent * net.tau < _WEAK_CHAOS:
        report.remark(
            "The theory's chaos is weak here, so a finite network usually ends on a cycle or a fixed point, with "
            "another exponent and autocovariance. They come closer at a higher network.alpha or network.neurons."
        )
    report.keep(lags_theory=state.lags, autocovariance_theory=state.autocovariance)
    near = lags[lags <= torch.nan_to_num(6 * state.half_time, torch.inf).item()]
    shown, fine = slice(0, len(near), max(1, len(near) // _DOTS)), np.linspace(0, near[-1].item(), 400)
    report.plot(
        "autocovariance",
        plots.curves,
        fine,
        {"_": np.interp(fine, state.lags.cpu(), state.autocovariance.cpu())},
        dots={"_": covariances.nanmean(-1)[shown]},
        dots_x=lags[shown],
        xlabel="lag (s)",
        ylabel="autocovariance of the currents",
        title=f"Steady state: mean field (line) and networks of {net.neurons:,} neurons (dots)",
    )
