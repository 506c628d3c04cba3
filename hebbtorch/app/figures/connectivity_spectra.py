"""How the load, the rule and its depth shape the spectrum of J."""

from typing import Any

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app.figures.sheet import Model, Sheet, legend_below
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.plots._common import color

PANELS, PATTERNS = (2, 3), 1
FAMILIES = {  # the parameter that varies, and the models laid over each other
    "load": ("alpha", [Model(alpha, 0, 1, 1) for alpha in (1, 0.5, 0.1)]),
    "shallow": ("c", [Model(1.5, c, 1, 1) for c in (0, 0.5, 1)]),
    "deep": ("c", [Model(1.5, c, 0.5, 2) for c in (0, 0.5, 1)]),
    "depth": ("depth", [Model(0.5, 1, 1, depth) for depth in (1, 2)]),
    "sign": ("gamma", [Model(0.5, 0, gamma, 2) for gamma in (0.7, -0.7)]),
}
EDGE_MODELS = [Model(0.5, 0, 1, 1), Model(0.5, 0, 1, 2), Model(0.5, 1, 1, 2)]


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    for varied, models in report.track(FAMILIES.values(), "spectra"):
        panel, title = sheet.panel(), models[0].label(*(name for name in Model._fields if name != varied))
        for index, model in enumerate(models):
            values, law = ht.eigenvalues(model.networks(config), reduced=True), model.law()
            report.measure(
                **{
                    f"right_edge_{model.key}": law.right_edge(),
                    f"sampled_edge_{model.key}": values.real.amax(-1),
                }
            )
            report.measure(**{f"voids_{model.key}": len(law.boundary().voids)})
            report.keep(**{f"eigenvalues_{model.key}": values})
            panel.plot(
                plots.spectrum,
                values,
                law.boundary(),
                label=model.label(varied),
                color=color(index),
                title=title,
            )
        panel.then(legend_below)

    gammas, sampled_gammas = np.linspace(-1.5, 1.5, 21), [-1.2, -0.6, 0.6, 1.2]
    lines, dots = {}, {}
    for model in report.track(EDGE_MODELS, "edges"):
        name = model.label("c", "depth")
        lines[name] = torch.stack([model._replace(gamma=gamma).law().right_edge() for gamma in gammas])
        networks = (model._replace(gamma=gamma).networks(config) for gamma in sampled_gammas)
        dots[name] = torch.stack([ht.eigenvalues(net).real.amax(-1) for net in networks])
        report.keep(gammas=gammas, **{f"right_edges_c{model.c}_d{model.depth}": lines[name]})
    labels: dict[str, Any] = {"xlabel": "γ", "ylabel": "right edge", "title": "α = 0.5"}
    sheet.panel().plot(
        plots.curves,
        gammas,
        lines,
        dots=dots,
        dots_x=sampled_gammas,
        guide=1,
        guide_label="stability limit",
        **labels,
    )
