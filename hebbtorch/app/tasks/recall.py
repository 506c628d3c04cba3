"""Cue one pattern, watch the replay, and set the eigenvalues beside the theory."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, laws, networks
from hebbtorch.app.live_curves import LiveCurves
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Recall
from hebbtorch.app.tasks.spectrum import report_spectrum, sample_eigenvalues
from hebbtorch.dynamics.records import Run
from hebbtorch.model.network import Network
from hebbtorch.model.states import State, as_state
from hebbtorch.solvers.system import rms

HEADLINE = (
    "peak_overlap",
    "replay_period",
    "moving_fraction",
    "final_variance",
    "right_edge_sampled",
    "right_edge_theory",
)
_LIVE_PATTERNS = 4
_NEURONS_DRAWN = 500
_MAX_ROWS = 1000  # rows of a Jacobian whose whole spectrum is found; a larger one would outlast the run
_SETTLED = 2e-3  # a distance from the final overlaps, as a share of the largest, that no picture shows
_STILL = 1e-3  # a change in each τ, as a share of the activity's size, below which a network has stopped
_MOMENTS = "means and deviations"


class _Sequence(NamedTuple):
    """The sequence that holds the cue.

    Attributes:
        cued: The pattern that the run starts from.
        first: The sequence's first pattern.
        length: The number of its patterns.
        seen: How many of them the overlaps cover, which in a deferred network may be fewer.
    """

    cued: int
    first: int
    length: int
    seen: int

    @classmethod
    def of(cls, config: Config, cued: int) -> "_Sequence":
        length = config.network.patterns // config.network.sequences
        first = cued - cued % length
        return cls(
            cued, first, length, min(length, getattr(config.network, "explicit", first + length) - first)
        )

    def evenly_spaced(self, count: int) -> set[int]:
        return {
            self.first + (self.cued - self.first + k * self.seen // count) % self.seen for k in range(count)
        }


def run(config: Config, task: Recall, report: Report) -> None:
    drive, kind, cued = build.drive(config, task, report), networks.kind(config), task.cue or 0
    net, frame = kind.build(report)
    start: State = {} if task.cue is None else build.start(config, net, cued)
    sequence = None if net.patterns is None else _Sequence.of(config, cued)
    watched = () if sequence is None else sequence.evenly_spaced(_LIVE_PATTERNS)
    populations = [] if net.populations is None else net.populations.names

    replay = ht.simulate(
        net,
        start,
        task.duration,
        save_every=task.save_every,
        record=[*_records(config, net, frame), *(task.record or [])],
        seed=config.seed,
        monitor=LiveCurves(report.board, task.duration, cued, watched, populations),
        progress=report.progress,
        **drive,
        **build.solver(config),
    )

    report.keep(times=replay.times, variance=replay.variance, final=replay.final, ok=replay.ok)
    report.keep(**{name: replay[name] for name in task.record or []})
    if sequence is None:
        _report_activity(report, task, replay)
    else:
        _report_replay(config, task, report, replay, sequence)
        if frame is not None:
            last = sequence.first + (cued - 1 if config.network.cyclic else -1) % sequence.length
            _report_film(report, net, replay, frame, last)
    _report_motion(report, task, net, replay)
    if populations:
        _report_populations(report, populations, replay)
    if _MOMENTS in replay:
        _report_variables(report, net, replay)
    has_spectrum = kind.has_spectrum and config.separation.name == "none"
    eigenvalues = sample_eigenvalues(report, net, max_rows=_MAX_ROWS) if has_spectrum else None
    report_spectrum(config, report, eigenvalues, laws.spectral_law(config))


def _records(config: Config, net: Network, frame: tuple[int, int] | None) -> list[Any]:
    """Choose what to record. Beyond the paper's model overlaps have no natural scale, so correlations are added."""
    records: list[Any] = ["variance"]
    if net.patterns is None:
        drawn = slice(None, None, math.ceil(net.neurons / _NEURONS_DRAWN))
        records.append({"sampled_rates": lambda _, state: net.rates(state)[0, drawn]})
    else:
        records += ["overlaps", "correlations"] if config.departures else ["overlaps"]
    if net.populations is not None:
        records.append("population_rates")
    if frame is not None:
        records.append({"frames": lambda _, state: net.rates(state)[0].reshape(frame)})
    if len(net.cell.variables) > 1:
        records.append({_MOMENTS: lambda _, state: _moments(state.unflatten(-1, (-1, net.neurons)))})
    return records


def _report_replay(config: Config, task: Recall, report: Report, replay: Run, sequence: _Sequence) -> None:
    _, first, length, seen = sequence
    peaks = ht.peak_overlap(replay.overlaps, replay.times)
    periods = ht.replay_period(replay.overlaps[..., first : first + length], replay.times)
    if seen < length:
        periods = torch.full_like(periods, torch.nan)
        report.remark(
            f"Overlaps are those of the {first + seen} explicit patterns, which are not the whole sequence. So there is "
            "no period, and peak_overlap misses a replay that has passed them. Raise network.explicit to see further."
        )
    report.average(peak_overlap=peaks, replay_period=periods)
    report.keep(overlaps=replay.overlaps, peak_overlap=peaks, replay_period=periods)
    title = f"Replay, mean of {config.network.batch} networks" if config.network.batch > 1 else "Replay"
    shown = slice(_records_worth_drawing(replay.overlaps))
    times = replay.times[shown]
    if len(times) < len(replay.times):
        title += f" (no further change until the run ends at {task.duration:g} s)"
    options: dict[str, Any] = {"cue": task.cue, "title": title}
    report.plot("overlaps", plots.overlaps, replay.overlaps[shown], times, **options)
    if "correlations" in replay:
        correlations = replay.correlations
        report.average(
            last_correlation=correlations[..., first + length - 1].amax(0) if seen == length else None
        )
        report.keep(correlations=correlations)
        report.plot(
            "correlations", plots.overlaps, correlations[shown], times, ylabel="correlation", **options
        )


def _records_worth_drawing(overlaps: Tensor) -> int:
    """Count the records until shortly after the overlaps have settled, so that a flat tail does not fill the picture."""
    overlaps = overlaps.nan_to_num(0).flatten(1)
    distances = (overlaps - overlaps[-1]).abs().amax(1)
    unsettled = (distances > _SETTLED * overlaps.abs().max()).nonzero()
    needed = max(10, math.ceil(1.2 * int(unsettled.max()))) if len(unsettled) else len(overlaps)
    return needed if needed < 0.7 * len(overlaps) else len(overlaps)


def _report_motion(report: Report, task: Recall, net: Network, replay: Run) -> None:
    """Report the share of networks that still move at the end. Under noise or a stimulus that says nothing, and is null."""
    if task.noise or task.stimulus_file:
        report.measure(moving_fraction=None)
        return
    # The largest size that it had sets the scale, so that activity which has died out counts as stopped.
    sizes = (
        replay.variance.nan_to_num(0).amax(0).sqrt().maximum(rms(replay.final - as_state(net, "rest", {})))
    )
    moving = rms(net.tau * net(task.duration, replay.final)) > _STILL * sizes
    report.measure(moving_fraction=moving.double())
    report.keep(moving=moving)
    if stopped := int((~moving & replay.ok).sum()):
        sentences = [f"{_so_many_have(stopped, len(moving))} stopped moving by {task.duration:g} s."]
        if report.metrics["replay_period"] is not None:
            sentences.append(
                "replay_period is the pace of the first lap, and does not say that the replay goes on."
            )
        report.remark(" ".join([*sentences, "task=attractor says what each does in the end."]))


def _so_many_have(count: int, total: int) -> str:
    if total == 1:
        return "The network has"
    if count == total:
        return f"All {total} networks have"
    return f"{count} of the {total} networks {'has' if count == 1 else 'have'}"


def _report_activity(report: Report, task: Recall, replay: Run) -> None:
    """Report the run of a network that has no patterns."""
    origin = "rest" if task.cue is None else "random currents"
    report.remark(f"The network has no patterns, so it started from {origin}, and there are no overlaps.")
    report.average(final_variance=replay.variance[-1], peak_overlap=None, replay_period=None)
    report.keep(sampled_rates=replay["sampled_rates"])
    report.plot(
        "activity", plots.activity, replay["sampled_rates"], replay.times, title=f"Activity from {origin}"
    )
    lines = {"one line for each start": replay.variance}
    report.plot(
        "variance", plots.curves, replay.times, lines, xlabel="time (s)", ylabel="variance across neurons"
    )


def _report_populations(report: Report, names: list[str], replay: Run) -> None:
    rates = dict(zip(names, replay.population_rates.unbind(-1), strict=True))
    report.average(**{f"mean_rate_{name}": values.mean(0) for name, values in rates.items()})
    report.keep(population_names=names, population_rates=replay.population_rates)
    title = "Populations, with a line for each network"
    report.plot(
        "population_rates",
        plots.curves,
        replay.times,
        rates,
        xlabel="time (s)",
        ylabel="mean rate",
        title=title,
    )


def _moments(variables: Tensor) -> Tensor:
    """Each variable's mean and standard deviation across neurons, of shape (*batch, variable, 2)."""
    means = variables.mean(-1, keepdim=True)
    return torch.cat([means, (variables - means).square().mean(-1, keepdim=True).sqrt()], -1)


def _report_variables(report: Report, net: Network, replay: Run) -> None:
    means, deviations = replay[_MOMENTS].unbind(-1)
    report.keep(
        variable_names=np.array(list(net.cell.variables)),
        variable_means=means,
        variable_deviations=deviations,
    )
    sizes = torch.hypot(means, deviations).nanmean(1)
    report.plot(
        "variables",
        plots.curves,
        replay.times,
        dict(zip(net.cell.variables, sizes.unbind(-1), strict=True)),
        xlabel="time (s)",
        ylabel="root mean square over neurons",
        title="The cell's variables",
    )


def _report_film(report: Report, net: Network, replay: Run, frame: tuple[int, int], last: int) -> None:
    """Draw the first network's replay as a film, which ends once the `last` pattern of the lap has peaked."""
    assert net.patterns is not None
    overlaps = replay.overlaps[:, 0].abs()
    leaders, rising = overlaps.argmax(-1).tolist(), (overlaps[:, last].diff() > 0).tolist()
    peaks = (k for k, rises in enumerate(rising) if k > 1 and leaders[k] == last and not rises)
    shown = slice(next(peaks, len(rising)) + 1)
    frames, stored = replay["frames"][shown], net.patterns[0, leaders[shown]].unflatten(-1, frame)
    report.keep(frames=replay["frames"])
    size = (11, 0.9 + min(8, 2 * frame[0] / frame[1]))
    report.plot(
        "film_strip", plots.film_strip, frames, replay.times[shown], stored, title="Replay", size=size
    )
    report.animation("replay", lambda: plots.animation(frames))
