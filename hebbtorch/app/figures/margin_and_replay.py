"""A thin margin keeps replay alive."""

from typing import Any

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.theory import closed_forms

PANELS, PATTERNS = (2, 4), 2
BASE = Model(0.01, 0, 1.5, 1)
REPLAYS = [BASE, BASE._replace(alpha=0.05), BASE._replace(gamma=1.1), BASE._replace(gamma=5)]


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    for model in report.track(REPLAYS, "replay"):
        replay = simulate(config, model.networks(config, most=1), duration, record="overlaps")
        report.measure(**{f"peak_overlap_{model.key}": ht.peak_overlap(replay.overlaps, replay.times)})
        report.keep(times=replay.times, **{f"overlaps_{model.key}": replay.overlaps})
        sheet.panel().plot(plots.overlaps, replay.overlaps, replay.times, title=model.label("alpha", "gamma"))

    alphas = np.array([0.01, 0.05, *np.linspace(0.1, 0.9, 9)])
    margins = torch.stack([BASE._replace(alpha=alpha).law().margin() for alpha in alphas])
    report.measure(**{f"margin_a{alphas[k]:g}": margins[k] for k in (0, 2)})
    report.keep(alphas=alphas, margins=margins)
    sheet.panel().plot(plots.curves, alphas, {"_": margins}, xlabel="α", ylabel="margin", title="γ = 1.5")

    distances = {}
    for model in (BASE, BASE._replace(alpha=0.1)):
        net = model.networks(config, most=1)
        start, nudge = build.gaussian_currents(net, 1e-6, config.seed, 2, 4)
        pair = simulate(config, net, duration, torch.stack([start, start + nudge / 10]), record="states")
        distances[model.label("alpha")] = ht.trajectory_distance(pair.states[:, 0], pair.states[:, 1])
        report.keep(**{f"distances_{model.key}": distances[model.label("alpha")]})
    labels: dict[str, Any] = {"xlabel": "time (s)", "ylabel": "distance", "title": "Two starts near zero"}
    sheet.panel().plot(plots.curves, pair.times, distances, log="y", **labels)

    _unstable(config, "alpha", np.linspace(0.01, 0.1, 10), report, sheet)
    _unstable(config, "gamma", np.array([1, 1.1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10]), report, sheet)


def _unstable(config: Config, varied: str, values: np.ndarray, report: Report, sheet: Sheet) -> None:
    models = [BASE._replace(**{varied: value}) for value in values]
    alpha, gamma = np.array([(model.alpha, model.gamma) for model in models]).T
    exact, sampled = [], []
    for model in report.track(models, f"unstable fraction against {varied}"):
        exact.append(model.law().unstable_fraction().item())
        sampled.append((ht.eigenvalues(model.networks(config)).real > 1).double().mean().item())
    report.measure(
        **{
            f"unstable_fraction_{models[-1].key}": exact[-1],
            f"sampled_fraction_{models[-1].key}": sampled[-1],
        }
    )
    report.keep(
        **{
            f"unstable_{varied}": values,
            f"unstable_law_{varied}": exact,
            f"unstable_sampled_{varied}": sampled,
        }
    )

    lines = {
        "small-α formula": closed_forms.small_load_unstable_fraction(alpha, gamma),
        "exact law": np.array(exact),
        "bound α/2": alpha / 2,
    }
    sheet.panel().plot(
        plots.curves,
        values,
        {name: 100 * line for name, line in lines.items()},
        dots={"sampled": 100 * np.array(sampled)},
        dashed=["exact law", "bound α/2"],
        xlabel={"alpha": "α", "gamma": "γ"}[varied],
        ylabel="eigenvalues with Re λ > 1 (%)",
        title=BASE.label("gamma" if varied == "alpha" else "alpha"),
    )
