"""The currents settle at a variance that leaves the Jacobian near the edge of stability."""

import functools
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.theory import closed_forms

PANELS, PATTERNS = (2, 3), 2
FAMILIES = {
    "alpha": [Model(alpha, 0, 1.5, 1) for alpha in (0.01, 0.5, 1)],
    "gamma": [Model(0.01, 0, gamma, 1) for gamma in (1.5, 1.8, 2)],
}
STARTS = [0.5, 1, 1.5, 2, 2.5]


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    variances = np.linspace(0, 1.8, 16) ** 2
    squares = np.linspace(0, 1, 2000)
    gaussians = [ht.GaussianCurrents(variance) for variance in np.linspace(0, 3, 40) ** 4]
    mean, mean_square = (np.array([each.moment(order).item() for each in gaussians]) for order in (1, 2))
    report.keep(variances=variances, gaussian_mean_gain=mean, gaussian_mean_square_gain=mean_square)

    for varied, models in FAMILIES.items():
        courses, edges, steady, steady_edges, limits, theory = {}, {}, {}, {}, {}, {}
        for model in report.track(models, f"against {varied}"):
            net, name = model.networks(config), model.label(varied)
            starts = torch.stack(
                [build.gaussian_currents(net, variance, config.seed + k) for k, variance in enumerate(STARTS)]
            )
            replay = simulate(config, net, duration, starts, record="variance")
            settled = replay.variance[len(replay.times) // 2 :].mean().item()
            courses[name], steady[name] = replay.variance[..., 0], [settled]
            theory[name] = model.steady_state().variance.item()
            edges[name] = torch.stack(
                [model.law(ht.GaussianCurrents(variance)).right_edge() for variance in variances]
            )
            steady_edges[name] = model.law(ht.GaussianCurrents(settled)).right_edge()
            limits[name] = closed_forms.critical_mean_gain(squares, model.alpha, model.gamma)
            report.measure(
                **{f"steady_variance_{model.key}": settled, f"steady_edge_{model.key}": steady_edges[name]}
            )
            report.measure(**{f"steady_variance_theory_{model.key}": theory[name]})
            report.keep(
                times=replay.times,
                **{f"variance_{model.key}": replay.variance, f"right_edges_{model.key}": edges[name]},
            )

        title = models[0].label("gamma" if varied == "alpha" else "alpha")
        panel = sheet.panel().plot(
            plots.curves,
            replay.times,
            courses,
            xlabel="time (s)",
            ylabel="current variance",
            title=f"{title}; dashed: mean field",
        )
        for level in theory.values():
            panel.then(functools.partial(_mark, level))
        labels: dict[str, Any] = {
            "xlabel": "current variance",
            "ylabel": "right edge of $J\\Phi'$",
            "title": "Dots mark the steady variance",
        }
        sheet.panel().plot(
            plots.curves,
            variances,
            edges,
            dots=steady_edges,
            dots_x=steady,
            guide=1,
            guide_label="stability limit",
            **labels,
        )
        positions = limits | {"Gaussian": mean}
        heights = dict.fromkeys(limits, squares) | {"Gaussian": mean_square}
        labels = {
            "xlabel": r"$\langle\Phi'\rangle$",
            "ylabel": r"$\langle\Phi'^2\rangle$",
            "title": "Stable to the left of each line",
        }
        sheet.panel().plot(plots.curves, positions, heights, dashed=["Gaussian"], **labels).then(
            lambda ax: ax.legend(loc="lower right", fontsize="small", frameon=False)
        )


def _mark(level: float, ax: Axes) -> None:
    ax.axhline(level, color="black", linestyle="--", linewidth=0.9)
