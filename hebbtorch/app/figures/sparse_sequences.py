"""Sequences in sparse networks of the rate form, under a linear rule and a threshold rule.

Gillett, Pereira and Brunel (2020), "Characteristics of sequential activity in networks with temporally asymmetric
Hebbian learning".
"""

from typing import NamedTuple

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (2, 3), 0
_NEURONS_DRAWN = 400


class Case(NamedTuple):
    share: float  # of network.neurons
    inputs: int  # of each neuron, whatever the size
    patterns: int
    weight: float
    activation: ht.ErfSigmoid
    post: ht.Step | None
    pre: ht.Step | None
    timed: tuple[int, ...]


CASES = {
    "linear": Case(1, 250, 16, 1, ht.ErfSigmoid(0.22, 0.1), None, None, (15,)),
    "threshold": Case(
        0.8, 200, 30, 14, ht.ErfSigmoid(0.07, 0.05), ht.Step(1.645, 0.8), ht.Step(1.645), (10, 20)
    ),
}


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    for name, case in report.track(CASES.items(), "rules"):
        neurons = max(2, round(case.share * config.network.neurons))
        model = {
            "rule": ht.LagRule({1: case.weight}),
            "cell": ht.cells.Rate(case.activation),
            "post": case.post,
            "pre": case.pre,
        }
        shape = {"neurons": neurons, "alpha": None, "num_patterns": case.patterns, "cyclic": False}
        full = build.hebbian(config, distribution="gaussian", **model, **shape)
        net = full.to_sparse(min(1, case.inputs / neurons), self_couplings=False, seed=config.seed)
        own = {"rate": lambda _, r: r.mean(-1), "sample": lambda _, r: r[0, :_NEURONS_DRAWN]}
        replay = simulate(
            config,
            net,
            duration,
            build.cue(net, 0, case.post),
            save_every=net.tau / 10,
            record=["overlaps", "correlations", own],
        )

        overlaps, correlations = replay.overlaps.mean(1), replay.correlations.mean(1)
        peaks = overlaps.argmax(0)
        for pattern in case.timed:
            numbers = {
                "peak_time": replay.times[peaks[pattern]],
                "peak_correlation": correlations[:, pattern].max(),
                "correlation_at_peak_time": correlations[peaks[pattern], pattern],
            }
            report.measure(**{f"{key}_{name}_{pattern}": value for key, value in numbers.items()})
        report.measure(**{f"mean_rate_{name}": replay["rate"][: peaks[case.timed[-1]] + 1]})
        report.keep(
            times=replay.times, **{f"overlaps_{name}": overlaps, f"correlations_{name}": correlations}
        )

        title = f"{name.capitalize()} rule, N = {neurons:,}"
        sheet.panel().plot(plots.overlaps, overlaps, replay.times, cue=None, title=title)
        sheet.panel().plot(plots.overlaps, correlations, replay.times, cue=None, ylabel="correlation")
        sheet.panel().plot(
            plots.activity,
            _by_peak(replay["sample"]),
            replay.times,
            title="Neurons by the time of their peak",
        )


def _by_peak(rates: Tensor) -> Tensor:
    """Those that become active after the cue has faded."""
    heights, peaks = rates.max(0)
    active = (heights > 0.3) & (peaks > 0)
    return rates[:, active][:, torch.argsort(peaks[active])] if active.any() else rates
