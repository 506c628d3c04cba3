"""Cue one pattern, watch the replay, and set the eigenvalues beside the theory."""

import itertools

from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.board import PROGRESS
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Recall
from hebbtorch.app.tasks.spectrum import report_spectrum

HEADLINE = ("peak_overlap", "replay_period", "right_edge_sampled", "right_edge_theory")
_LIVE_PATTERNS = 4


def run(config: Config, task: Recall, report: Report) -> None:
    drive, net, cued = build.drive(config, task, report), build.network(config), task.cue or 0
    cue = build.cue(net, cued) * (task.cue is not None)
    length = config.network.patterns // config.network.sequences
    first = cued - cued % length
    watched = {first + (cued + k * length // _LIVE_PATTERNS) % length for k in range(_LIVE_PATTERNS)}
    steps = itertools.count()

    def log(time: float, records: dict[str, Tensor]) -> None:
        overlaps = records["overlaps"].cpu()
        means = overlaps.nanmean(0).tolist()
        scalars = {f"overlaps/pattern_{pattern}": means[pattern] for pattern in sorted(watched)}
        scalars |= {"overlaps/peak": overlaps.abs().amax(-1).nanmean().item(), "time/seconds": time}
        scalars |= {
            f"{PROGRESS}/cued_overlap": means[cued],
            f"{PROGRESS}/peak_overlap": scalars["overlaps/peak"],
        }
        report.board.scalars(scalars, next(steps))

    replay = ht.simulate(
        net,
        cue,
        task.duration,
        save_every=task.save_every,
        seed=config.seed,
        callback=log,
        progress=report.progress,
        **drive,
        **build.solver(config),
    )
    peaks = ht.peak_overlap(replay.overlaps, replay.times)
    periods = ht.replay_period(replay.overlaps[..., first : first + length], replay.times)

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
    report_spectrum(
        config, report, build.sampled_eigenvalues(net, progress=report.progress), build.law(config), "J"
    )
