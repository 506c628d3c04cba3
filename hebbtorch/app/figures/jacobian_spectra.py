"""The Jacobian's spectrum shrinks as the currents spread."""

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Model, Sheet, legend_below, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.plots._common import color
from hebbtorch.theory import closed_forms

PANELS, PATTERNS = (3, 3), 1
VARIANCES = [0.5, 1, 2]
MODELS = [Model(0.3, 1, 1, 2), Model(0.3, 1, -1, 2), Model(0.3, 1, 1, 1), Model(0.5, 0, 1, 1)]
DISC = Model(1.5, 0, 1, 1)


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    axis = np.linspace(0.1, 1.3, 241)
    densities = {
        f"variance {variance}": DISC.law(ht.GaussianCurrents(variance)).density(axis)
        for variance in VARIANCES
    }
    report.measure(**{f"density_at_{axis[k]:.1f}": densities["variance 0.5"][k] for k in (20, 60, 100, 140)})
    report.keep(real_axis=axis, densities=torch.stack(list(densities.values())))
    _currents(config, duration, report, sheet)

    variances, lines, dots = np.linspace(0, 1.6, 13) ** 2, {}, {}
    for model in report.track(MODELS, "spectra"):
        net, panel, edges = model.networks(config), sheet.panel(), []
        for index, variance in enumerate(VARIANCES):
            values = ht.eigenvalues(net, build.gaussian_currents(net, variance, config.seed), reduced=True)
            law, key = model.law(ht.GaussianCurrents(variance)), f"{model.key}_v{variance:g}"
            edges.append(values.real.amax(-1))
            report.measure(**{f"right_edge_{key}": law.right_edge(), f"sampled_edge_{key}": edges[-1]})
            report.keep(**{f"eigenvalues_{key}": values})
            panel.plot(
                plots.spectrum,
                values,
                law.boundary(),
                label=f"variance {variance}",
                color=color(index),
                title=model.label(),
            )
        panel.then(legend_below)
        name = f"as in {panel.letter}"
        lines[name] = torch.stack(
            [model.law(ht.GaussianCurrents(variance)).right_edge() for variance in variances]
        )
        dots[name] = torch.stack(edges)
    report.keep(variances=variances, right_edges=torch.stack(list(lines.values())))
    sheet.panel().plot(
        plots.curves,
        variances,
        lines,
        dots=dots,
        dots_x=VARIANCES,
        xlabel="current variance",
        ylabel="right edge",
        guide=1,
        guide_label="stability limit",
    )
    sheet.panel().plot(
        plots.curves, axis, densities, xlabel=r"Re $\lambda$", ylabel=r"density $\rho$", title=DISC.label()
    )


def _currents(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    model = Model(0.5, 0, 1.5, 1)
    net = model.networks(config)
    currents = build.gaussian_currents(net, 1, config.seed)
    r, gain = np.linspace(-4.5, 4.5, 200), np.linspace(0.005, 0.99, 200)
    gaussian, gains = (r, closed_forms.current_density(r, 1)), (gain, closed_forms.tanh_gain_density(gain, 1))
    sheet.panel().plot(
        plots.histogram,
        {"_": currents},
        theory={"_": gaussian},
        xlabel="current $r$",
        title="Gaussian currents",
    )
    sheet.panel().plot(
        plots.histogram,
        {"_": net.gains(currents)},
        theory={"_": gains},
        xlabel=r"gain $\Phi'(r)$",
        title="Their gains",
    )

    replay = simulate(
        config, net, duration, 0.7 * currents, save_every=duration, record=["states", "variance"]
    )
    names = ["0 s", f"{duration:g} s"]
    fits = {
        name: (r, closed_forms.current_density(r, variance.mean().item()))
        for name, variance in zip(names, replay.variance, strict=True)
    }
    report.keep(simulated_currents=replay.states)
    sheet.panel().plot(
        plots.histogram,
        dict(zip(names, replay.states, strict=True)),
        theory=fits,
        xlabel="simulated current $r$",
        title=model.label(),
    )
