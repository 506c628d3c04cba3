"""With squared overlaps, sign units replay a sequence of far more patterns than there are neurons. The linear rule cannot.

The model is that of Chaudhry, Zavatone-Veth, Krotov and Pehlevan, "Long Sequence Hopfield Memory", arXiv:2306.04532.
"""

import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.model.separation import Power

PANELS, PATTERNS, ONE_LOAD = (1, 2), 2, True
SEPARATIONS = {"linear": None, "squared": Power(2)}
_RECALLED = 0.9  # the overlap at which a pattern counts as recalled


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    if config.solver.name != "map" or build.solver(config)["dt"] not in (None, config.network.tau):
        raise ValueError(
            "experiment=dense_memory moves on by one pattern in each step of tau. Leave the solver as it is."
        )
    due_overlaps, leaders = {}, {}
    for name, separation in SEPARATIONS.items():
        net = build.hebbian(
            config, rule=ht.LagRule({1: 1}), cell=ht.cells.Current(torch.sign), separation=separation
        )
        overlaps = simulate(config, net, duration, save_every=net.tau, record="overlaps").overlaps
        steps = torch.arange(len(overlaps), device=overlaps.device)
        due = overlaps[steps, :, steps % net.num_patterns]
        report.measure(
            **{
                f"steps_recalled_{name}": (due[1:] > _RECALLED).cumprod(0).sum(0),
                f"mean_overlap_{name}": due[1:],
            }
        )
        report.keep(steps=steps, **{f"due_overlap_{name}": due})
        due_overlaps[f"{name} overlaps"], leaders[f"{name} overlaps"] = due.mean(1), overlaps[:, 0].argmax(-1)

    title = f"{net.num_patterns:,} patterns in {net.neurons:,} neurons"
    sheet.panel().plot(
        plots.curves,
        steps,
        due_overlaps,
        xlabel="step",
        ylabel="overlap with the pattern that is due",
        title=title,
    )
    sheet.panel().plot(
        plots.curves, steps, dots=leaders, xlabel="step", ylabel="pattern with the largest overlap"
    )
