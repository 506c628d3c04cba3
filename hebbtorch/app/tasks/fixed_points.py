"""Where are the fixed points, and which are stable?"""

from typing import Any

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, networks
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, FixedPoints
from hebbtorch.model.network import Network
from hebbtorch.model.states import as_state

HEADLINE = ("distinct", "stable", "converged_fraction")


def run(config: Config, task: FixedPoints, report: Report) -> None:
    net = networks.kind(config).build(report).net
    # Newton's method takes nearly every random state to zero, so the guesses are states that the dynamics
    # visit, after a stretch of free running.
    guesses = _starts(config, task, net)
    if task.duration:
        options: dict[str, Any] = {"record": [], "save_every": task.duration, "progress": report.progress}
        guesses = ht.simulate(net, guesses, task.duration, **options, **build.solver(config)).final
    points = ht.find_fixed_points(net, torch.cat([as_state(net, "rest", {})[None], guesses]))

    stable = points.distinct & (points.unstable_directions == 0)
    report.average(
        distinct=points.distinct.sum(0).double(),
        stable=stable.sum(0).double(),
        converged_fraction=points.converged[1:].double().mean(0),
    )
    report.keep(**vars(points))

    kinds = {"stable": stable, "unstable": points.distinct & ~stable}
    kinds = {name: chosen for name, chosen in kinds.items() if chosen.any()}
    if net.patterns is None:
        sizes, xlabel = net.rates(points.states).square().mean(-1).sqrt(), "root mean square of the rates"
    else:
        overlaps = net.overlaps(points.states)
        sizes, xlabel = overlaps.abs().amax(-1), "largest overlap $|m|$"
        report.keep(overlaps=overlaps)
    is_plain = not config.has_other_cell and config.separation.name == "none"
    report.plot(
        "fixed_points",
        plots.curves,
        {name: sizes[chosen] for name, chosen in kinds.items()},
        dots={name: points.right_edge[chosen] for name, chosen in kinds.items()},
        xlabel=xlabel,
        ylabel=r"largest Re $\lambda$ of " + (r"$J\Phi'$" if is_plain else "1 + τ · Jacobian"),
        title="Distinct fixed points"
        + (f" of {config.network.batch} networks" if config.network.batch > 1 else ""),
        guide=1.0,
        guide_label="stability limit",
    )
    if net.patterns is not None:
        first = {name: overlaps[chosen[:, 0], 0].T for name, chosen in kinds.items() if chosen[:, 0].any()}
        labels: dict[str, Any] = {
            "xlabel": "pattern",
            "ylabel": "overlap $m$",
            "title": "Fixed points of network 0",
        }
        report.plot("profiles", plots.curves, range(config.network.patterns), first, **labels)


def _starts(config: Config, task: FixedPoints, net: Network) -> Tensor:
    """Start from the patterns in turn, each with its own noise on the first variable, or else from random currents."""
    if net.patterns is None:
        return build.random_state(config, net, task.guesses)
    cues = [
        build.start(config, net, k * config.network.patterns // task.guesses) for k in range(task.guesses)
    ]
    jitter = build.gaussian_currents(net, task.jitter**2, config.seed, task.guesses)
    return torch.stack(cues) + torch.nn.functional.pad(jitter, (0, net.state_size - net.neurons))
