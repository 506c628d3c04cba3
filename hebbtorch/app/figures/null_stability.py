"""The right edge decides whether, and how fast, activity dies out."""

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
    ax = plots.curves(
        alphas,
        critical,
        xlabel="α",
        ylabel="critical γ",
        title="Stable below each line",
        log="x",
        ax=sheet.panel(),
    )
    ax.set_ylim(top=1.5)
    labels = {"xlabel": "1 − right edge", "ylabel": "τ / decay time", "title": "γ from 0.5 to 0.95"}
    plots.curves(
        torch.stack(gaps).flatten(), dots={"_": 1 / torch.stack(decays).flatten()}, ax=sheet.panel(), **labels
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

    ax = plots.spectrum(values[:10], law.boundary(), title=title, ax=sheet.panel())
    ax.set_aspect("equal", adjustable="box")
    ax.set(xlim=(edge - 0.55, edge + 0.25), ylim=(-0.38, 0.38))
    plots.histogram(
        {"sampled": edges},
        marks={"theory": edge, "Re λ = 1": 1},
        bins=15,
        xlabel="right edge",
        title=title,
        ax=sheet.panel(),
    )
    neurons = {f"_{index}": rate for index, rate in enumerate(replay["ten"].T)}
    plots.curves(
        replay.times,
        neurons,
        xlabel="time (s)",
        ylabel="rate of ten neurons",
        title=title,
        width=0.8,
        ax=sheet.panel(),
    )
    plots.overlaps(replay.overlaps, replay.times, title=title, ax=sheet.panel())


def _growth(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    """Stable networks can still amplify: the worst perturbation, and the summed overlap after a cue."""
    worst, summed = {}, {}
    for gamma in (0.8, 0.9, 0.95):
        net = Model(0.01, 0, gamma, 1).networks(config, most=20)
        replay = simulate(config, net, duration, record="overlaps")
        total = replay.overlaps.sum(-1)
        worst[f"γ = {gamma}"] = ht.transient_growth(net, replay.times).median(-1).values
        summed[f"γ = {gamma}"] = (total / total[0]).mean(-1)
    report.measure(largest_growth=worst["γ = 0.95"].max())
    report.keep(growth_times=replay.times, growth=torch.stack(list(worst.values())))
    for series, ylabel, title in (
        (worst, r"$\Vert e^{Dt/\tau}\Vert$", "Worst perturbation"),
        (summed, "Σm(t) / Σm(0)", "After a cue"),
    ):
        plots.curves(
            replay.times, series, xlabel="time (s)", ylabel=ylabel, title=title, guide=1, ax=sheet.panel()
        )
