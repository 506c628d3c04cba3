"""How many patterns can be stored, if a sequence is still to be recalled to its end?"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.analysis.capacity import MeasuredCapacity
from hebbtorch.app import build, laws, networks
from hebbtorch.app.config import default_settings
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Capacity, Config, Deferred
from hebbtorch.meanfield.capacity import largest_load, last_peak
from hebbtorch.meanfield.criterion import Criterion
from hebbtorch.model.network import Network

HEADLINE = ("capacity_theory", "capacity_sampled", "capacity_sampled_error")
_MIN_RUNS, _CURVE_POINTS = 10, 16
_MAX_LOAD = {"projection": 0.95}  # this rule needs linearly independent patterns


def run(config: Config, task: Capacity, report: Report) -> None:
    settings, criterion = config.network, Criterion.checked(task.length, task.threshold, task.patience)
    solver, steps = build.solver(config, task.noise), laws.steps(config)
    _remark_on_settings(config, report)

    def draw_network(*_: Any, sequences: int, seed: int, **__: Any) -> Network:
        loaded = _with_load(config, task, sequences * task.length / settings.neurons, sequences)
        return networks.kind(replace(loaded, seed=seed)).build(report).net

    theory_at = _theories(config, task, report)
    predicted = None if theory_at is None else largest_load(theory_at, criterion, **steps)
    warnings.filterwarnings("ignore", "At no load")  # a remark says it; the job restores the filters
    found = ht.measure_capacity(
        build.rule(config),
        task.length,
        settings.neurons,
        threshold=task.threshold,
        precision=task.precision,
        networks=draw_network,
        cue=lambda net: build.cue(net, 0, build.plasticity(config)["post"]),
        guess=0.7 * (predicted or 0.5),
        max_load=_MAX_LOAD.get(config.plasticity.name, 64),
        min_runs=max(settings.batch, _MIN_RUNS),
        patience=task.patience,
        seed=config.seed,
        progress=report.progress,
        noise=task.noise,
        **solver,
    )

    report.measure(capacity_theory=predicted, capacity_sampled=found.capacity)
    report.measure(capacity_sampled_error=found.standard_error, runs=len(found.loads))
    report.keep(loads_sampled=found.loads, peaks_sampled=found.peaks)
    if predicted == 0 or found.capacity == 0:
        which = "The mean field never reaches" if found.capacity else "These networks never reach"
        report.remark(
            f"{which} the last pattern, at any load, so the capacity is 0. If the replay is only slow, raise task.patience."
        )
    curve = None
    if theory_at is not None:
        loads = np.geomspace(found.loads.min().item() / 2, found.loads.max().item(), _CURVE_POINTS)
        curve = loads, [last_peak(theory_at(load), criterion, **steps) for load in loads]
        report.keep(loads_theory=curve[0], peaks_theory=curve[1])
    report.plot("capacity", functools.partial(_draw, task, settings.neurons, found, predicted, curve))


def _with_load(config: Config, task: Capacity, alpha: float, sequences: int = 1) -> Config:
    changes: dict[str, Any] = {"alpha": alpha, "sequences": sequences, "cyclic": False, "batch": 1}
    if isinstance(config.network, Deferred):
        changes["explicit"] = task.length
    return replace(config, network=replace(config.network, **changes))


def _theories(config: Config, task: Capacity, report: Report) -> Callable[[float], ht.MeanField] | None:
    """A function from the load to the mean field, or None, with a remark, where that does not close."""

    def theory_at(alpha: float) -> ht.MeanField:
        return laws.closed_mean_field(config, task.noise, alpha, task.length)

    try:
        theory_at(1.0)
    except ValueError as error:
        report.remark(f"{str(error).partition('. ')[0]}. So the capacity is only measured.")
        return None
    if config.network.distribution != "gaussian":
        report.remark(
            "The theory is for Gaussian patterns, and ±1 ones start differently. To compare, add network.distribution=gaussian."
        )
    return theory_at


def _remark_on_settings(config: Config, report: Report) -> None:
    defaults = default_settings("network", config.network.name)
    keys = [key for key in ("alpha", "sequences", "explicit") if key in defaults]
    if changed := [f"network.{key}" for key in keys if getattr(config.network, key) != defaults[key]]:
        report.remark(f"The search sets {' and '.join(changed)} itself, for each network that it runs.")


def _draw(
    task: Capacity, neurons: int, found: MeasuredCapacity, predicted: float | None, curve: Any, ax: Any
) -> None:
    marks = {"mean field": (predicted, 0.0)} if predicted else {}
    if found.capacity:
        marks["networks"] = (found.capacity.item(), found.standard_error.nan_to_num().item())
    plots.capacity(
        found.loads,
        found.peaks,
        curve,
        threshold=task.threshold,
        marks=marks,
        title=f"Sequences of {task.length} patterns, in networks of {neurons:,} neurons",
        ax=ax,
    )
