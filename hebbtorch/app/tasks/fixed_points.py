"""Where are the fixed points, and which are stable?"""

from typing import Any

import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, networks
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, FixedPoints
from hebbtorch.model.states import as_state

HEADLINE = ("distinct", "stable", "converged_fraction")


def run(config: Config, task: FixedPoints, report: Report) -> None:
    net, post = networks.kind(config).build(report).net, build.plasticity(config)["post"]
    # Newton's method takes nearly every random state to zero, so the guesses are states that the dynamics
    # visit: from the patterns in turn, each under its own noise, after a stretch of free running.
    patterns = torch.stack(
        [build.cue(net, k * config.network.patterns // task.guesses, post) for k in range(task.guesses)]
    )
    jitter = build.gaussian_currents(net, task.jitter**2, config.seed, task.guesses)
    guesses = patterns + torch.nn.functional.pad(
        jitter, (0, net.state_size - net.neurons)
    )  # on the first variable
    if task.duration:
        options: dict[str, Any] = {"record": [], "save_every": task.duration, "progress": report.progress}
        guesses = ht.simulate(net, guesses, task.duration, **options, **build.solver(config)).final
    points = ht.find_fixed_points(net, torch.cat([as_state(net, "rest", {})[None], guesses]))

    stable = points.distinct & (points.unstable_directions == 0)
    overlaps = net.overlaps(points.states)
    report.measure(
        distinct=points.distinct.sum(0).double(),
        stable=stable.sum(0).double(),
        converged_fraction=points.converged[1:],
    )
    report.keep(overlaps=overlaps, **vars(points))

    peak = overlaps.abs().amax(-1)
    kinds = {"stable": stable, "unstable": points.distinct & ~stable}
    kinds = {name: chosen for name, chosen in kinds.items() if chosen.any()}
    report.plot(
        "fixed_points",
        plots.curves,
        {name: peak[chosen] for name, chosen in kinds.items()},
        dots={name: points.right_edge[chosen] for name, chosen in kinds.items()},
        xlabel="largest overlap $|m|$",
        ylabel=r"largest Re $\lambda$ of " + ("1 + τ · Jacobian" if config.has_other_cell else r"$J\Phi'$"),
        title=f"Distinct fixed points of {config.network.batch} networks",
        guide=1.0,
    )
    first = {name: overlaps[chosen[:, 0], 0].T for name, chosen in kinds.items() if chosen[:, 0].any()}
    pattern = range(config.network.patterns)
    report.plot(
        "profiles",
        plots.curves,
        pattern,
        first,
        xlabel="pattern",
        ylabel="overlap $m$",
        title="Fixed points of network 0",
    )
