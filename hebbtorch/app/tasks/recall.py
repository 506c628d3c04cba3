"""Cue one pattern, watch the replay, and set the eigenvalues beside the theory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, laws, networks
from hebbtorch.app.board import PROGRESS
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Recall
from hebbtorch.app.tasks.spectrum import report_spectrum, sample
from hebbtorch.dynamics.records import Run
from hebbtorch.model.network import Network
from hebbtorch.model.states import State

HEADLINE = ("peak_overlap", "replay_period", "right_edge_sampled", "right_edge_theory")
_LIVE_PATTERNS = 4
_LIVE_POINTS = 1000  # TensorBoard shows no more of a curve
_MOST_WHOLE = (
    1000  # the size of a Jacobian without a small matrix; beyond, its spectrum would outlast the run
)
_MOMENTS = "means and deviations"


def run(config: Config, task: Recall, report: Report) -> None:
    drive, kind, cued = build.drive(config, task, report), networks.kind(config), task.cue or 0
    net, frame = kind.build(report)
    cue: State = {} if task.cue is None else build.cue(net, cued, build.plasticity(config)["post"])
    length = config.network.patterns // config.network.sequences
    first = cued - cued % length
    seen = min(length, getattr(config.network, "explicit", first + length) - first)  # of the cued sequence
    watched = {first + (cued - first + k * seen // _LIVE_PATTERNS) % seen for k in range(_LIVE_PATTERNS)}
    logged, due = 0, 0.0

    def log(times: Tensor, records: dict[str, Tensor]) -> None:
        """A point's step is the number of its record. A long run leaves some out."""
        nonlocal logged, due
        overlaps = records["overlaps"].cpu()
        means, peaks = overlaps.nanmean(1).numpy(), overlaps.abs().amax(-1).nanmean(1).tolist()
        for place, time in enumerate(times.tolist()):
            if time >= min(due, task.duration):
                scalars = {
                    f"overlaps/pattern_{pattern}": means[place, pattern] for pattern in sorted(watched)
                }
                scalars |= {"overlaps/peak": peaks[place], "time/seconds": time}
                scalars |= {
                    f"{PROGRESS}/cued_overlap": means[place, cued],
                    f"{PROGRESS}/peak_overlap": peaks[place],
                }
                report.board.scalars(scalars, logged + place)
                due = time + task.duration / _LIVE_POINTS * (1 - 1e-9)
        logged += len(times)

    replay = ht.simulate(
        net,
        cue,
        task.duration,
        save_every=task.save_every,
        record=[*_records(config, net, frame), *(task.record or [])],
        seed=config.seed,
        monitor=log,
        progress=report.progress,
        **drive,
        **build.solver(config),
    )
    peaks = ht.peak_overlap(replay.overlaps, replay.times)
    periods = ht.replay_period(replay.overlaps[..., first : first + length], replay.times)
    if seen < length:
        periods = torch.full_like(periods, torch.nan)
        report.remark(
            f"Overlaps are those of the {first + seen} explicit patterns, which are not the whole sequence. So there is "
            "no period, and peak_overlap misses a replay that has passed them. Raise network.explicit to see further."
        )

    report.measure(peak_overlap=peaks, replay_period=periods)
    report.keep(
        times=replay.times,
        overlaps=replay.overlaps,
        variance=replay.variance,
        final=replay.final,
        ok=replay.ok,
    )
    report.keep(peak_overlap=peaks, replay_period=periods)
    title = f"Replay, mean of {config.network.batch} networks" if config.network.batch > 1 else "Replay"
    report.plot("overlaps", plots.overlaps, replay.overlaps, replay.times, cue=task.cue, title=title)
    if "correlations" in replay:
        correlations = replay.correlations
        report.measure(
            last_correlation=correlations[..., first + length - 1].amax(0) if seen == length else None
        )
        report.keep(correlations=correlations)
        report.plot(
            "correlations",
            plots.overlaps,
            correlations,
            replay.times,
            cue=task.cue,
            title=title,
            ylabel="correlation",
        )
    if frame is not None:
        _report_film(report, net, replay, frame, first + (cued - 1 if config.network.cyclic else -1) % length)
    report.keep(**{name: replay[name] for name in task.record or []})
    if _MOMENTS in replay:
        _report_variables(report, net, replay)
    eigenvalues = sample(report, net, most_whole=_MOST_WHOLE) if kind.has_spectrum else None
    report_spectrum(config, report, eigenvalues, laws.spectral_law(config))


def _records(config: Config, net: Network, frame: tuple[int, int] | None) -> list[Any]:
    """Beyond the paper's model, overlaps have no natural scale, and correlations are what is compared."""
    records: list[Any] = ["overlaps", "variance"]
    if config.departures:
        records.append("correlations")
    if frame is not None:
        records.append({"frames": lambda _, state: net.rates(state)[0].reshape(frame)})
    if len(net.cell.variables) > 1:
        records.append({_MOMENTS: lambda _, state: _moments(state.unflatten(-1, (-1, net.neurons)))})
    return records


def _moments(variables: Tensor) -> Tensor:
    """Across neurons, as (*batch, variable, 2)."""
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
    """Of the first network, until the `last` pattern of the lap has peaked, if it ever leads."""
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
