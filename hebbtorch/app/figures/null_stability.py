"""The right edge decides whether, and how fast, activity dies out."""

from typing import Any

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (3, 4), 2
PHASES = [(0, 1), (0, 2), (0.3, 1), (0.3, 2)]  # c and depth


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    gammas = np.linspace(0.5, 0.95, 10)
    decays, gaps = [], []
    for gamma in report.track(gammas, "decay"):
        net = Model(0.01, 0, gamma, 1).networks(config, most=20)
        replay = simulate(config, net, duration, save_every=net.tau / 10, record="overlaps")
        decays.append(ht.decay_time(replay.overlaps, replay.times) / net.tau)
        gaps.append(1 - ht.eigenvalues(net).real.amax(-1))
    report.measure(**{f"decay_in_tau_g{gammas[k]:.1f}": decays[k] for k in (0, 6)})
    report.keep(decay_gammas=gammas, decay_in_tau=torch.stack(decays), edge_gaps=torch.stack(gaps))

    for gamma in (0.95, 1.1):
        _one_regime(config, Model(0.01, 0, gamma, 1), duration, report, sheet)

    alphas = np.geomspace(0.01, 1, 12)
    critical = {
        f"c = {c}, d = {depth}": [ht.critical_gamma(alpha, c=c, depth=depth).item() for alpha in alphas]
        for c, depth in report.track(PHASES, "critical γ")
    }
    report.keep(alphas=alphas, critical_gammas=list(critical.values()))
    panel = sheet.panel().plot(
        plots.curves,
        alphas,
        critical,
        xlabel="α",
        ylabel="critical γ",
        title="Stable below each line",
        log="x",
    )
    panel.then(lambda ax: ax.set_ylim(top=1.5))
    labels: dict[str, Any] = {
        "xlabel": "1 − right edge",
        "ylabel": "τ / decay time",
        "title": "γ from 0.5 to 0.95",
    }
    sheet.panel().plot(
        plots.curves, torch.stack(gaps).flatten(), dots={"_": 1 / torch.stack(decays).flatten()}, **labels
    )
    _growth(config, duration / 3, report, sheet)


def _one_regime(config: Config, model: Model, duration: float, report: Report, sheet: Sheet) -> None:
    values, law, title = (
        ht.eigenvalues(model.networks(config), reduced=True),
        model.law(),
        model.label("gamma"),
    )
    edges, edge = values.real.amax(-1), law.right_edge().item()
    net = model.networks(config, most=1)
    replay = simulate(config, net, duration, record=["overlaps", {"ten": lambda _, r: r[0, :10].tanh()}])
    report.measure(**{f"right_edge_{model.key}": edge, f"sampled_edge_{model.key}": edges})
    report.keep(times=replay.times, **{f"edges_{model.key}": edges, f"overlaps_{model.key}": replay.overlaps})

    panel = sheet.panel().plot(plots.spectrum, values[:10], law.boundary(), title=title)
    panel.then(lambda ax: ax.set_aspect("equal", adjustable="box"))
    panel.then(lambda ax: ax.set(xlim=(edge - 0.55, edge + 0.25), ylim=(-0.38, 0.38)))
    sheet.panel().plot(
        plots.histogram,
        {"sampled": edges},
        marks={"theory": edge, "Re λ = 1": 1},
        bins=15,
        xlabel="right edge",
        title=title,
    )
    neurons = {f"_{index}": rate for index, rate in enumerate(replay["ten"].T)}
    sheet.panel().plot(
        plots.curves,
        replay.times,
        neurons,
        xlabel="time (s)",
        ylabel="rate of ten neurons",
        title=title,
        width=0.8,
    )
    sheet.panel().plot(plots.overlaps, replay.overlaps, replay.times, title=title)


def _growth(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    """In a stable network single overlaps grow before they decay, and at higher loads so can the whole state."""
    net = Model(0.01, 0, 0.95, 1).networks(config, most=20)
    replay = simulate(config, net, duration, save_every=net.tau / 5, record="overlaps")
    rising = {
        f"pattern {k}": replay.overlaps[..., k].mean(1) for k in (1, 2, 4, 8, 16) if k < net.num_patterns
    }
    sheet.panel().plot(
        plots.curves,
        replay.times,
        rising,
        xlabel="time (s)",
        ylabel="overlap $m$",
        title="γ = 0.95: growth, then decay",
    )

    times, worst = np.linspace(0, duration, 21), {}
    for alpha in (0.01, 0.1, 0.3):
        net = Model(alpha, 0, 0.95 * ht.critical_gamma(alpha).item(), 1).networks(config, most=1)
        worst[f"α = {alpha}"] = ht.transient_growth(net, times)[:, 0]
        report.measure(**{f"largest_growth_a{alpha}": worst[f"α = {alpha}"].max()})
    report.keep(growth_times=times, growth=torch.stack(list(worst.values())))
    labels: dict[str, Any] = {
        "xlabel": "time (s)",
        "ylabel": r"largest growth $\Vert e^{Dt/\tau}\Vert$",
        "title": "Right edge 0.95",
    }
    sheet.panel().plot(plots.curves, times, worst, guide=1, guide_label="no growth", **labels)
