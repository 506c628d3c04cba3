"""Inhibition pulls an outlier into the bulk, and adaptation bends the bulk. Both put off the loss of rest."""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Model, Sheet, legend_below, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (2, 3), 0
MODEL, TIMESCALE = Model(0.3, 0, 1, 1), 5.0  # of the adaptation, in units of τ
INHIBITIONS, STRENGTHS, GAMMAS = [0, 0.4, 0.8, 1.2, 1.6, 2], [0, 0.5, 1, 1.5, 2], [0.7, 1.3, 1.6, 2, 2.5]
LINES = {"inhibition": np.linspace(0, 2, 21), "adaptation": np.array([0, 0.05, 0.15, 0.3, 0.6, 1, 1.5, 2])}
STATES = 6  # on each line of the mean field


def _groups(inhibition: float) -> ht.Populations:
    """Excitatory cells hold the memory. At `inhibition` = 1 the mean inputs cancel, and stronger synapses also scatter more."""
    mean, disorder = [3, -12 * inhibition], [0.3, 0.9 * inhibition]
    return ht.Populations(
        {"E": 0.8, "I": 0.2}, mean=[mean] * 2, disorder=[disorder] * 2, receives=[1, 0], sends=[1, 0]
    )


def _cell(strength: float) -> ht.cells.Cell:
    return ht.cells.Adapting(ht.cells.Current(), strength, TIMESCALE) if strength else ht.cells.Current()


def _networks(config: Config, gamma: float = MODEL.gamma, strength: float = 0.0) -> ht.HebbianNetwork:
    return build.hebbian(
        config, rule=MODEL._replace(gamma=gamma).rule, alpha=MODEL.alpha, cell=_cell(strength)
    )


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    _inhibition(config, report, sheet)
    _adaptation(config, report, sheet)
    _chaos(config, duration, report, sheet)


def _inhibition(config: Config, report: Report, sheet: Sheet) -> None:
    def law(inhibition: float) -> ht.SpectralLaw:
        return ht.SpectralLaw(MODEL.rule, MODEL.alpha, populations=_groups(inhibition))

    net = _networks(config)
    sampled = {
        each: ht.eigenvalues(net.to_dense(populations=_groups(each), seed=config.seed))
        for each in report.track(INHIBITIONS, "inhibition")
    }
    for inhibition in (INHIBITIONS[1], INHIBITIONS[-1]):
        shown = law(inhibition)
        title = f"J at inhibition {inhibition:g}"
        panel = sheet.panel().plot(
            plots.spectrum, sampled[inhibition][0], shown.boundary(), outliers=shown.outliers(), title=title
        )
        panel.then(legend_below)
    fine = LINES["inhibition"]
    theory = np.array([1 / law(each).right_edge().item() for each in fine])
    dots = 1 / torch.stack([each.real.amax(-1) for each in sampled.values()]).mean(-1)
    report.keep(
        inhibition_theory=fine,
        onset_gain_theory=theory,
        inhibition_sampled=INHIBITIONS,
        onset_gain_sampled=dots,
    )
    report.measure(onset_gain_theory=theory[-1], onset_gain_sampled=dots[-1])
    labels = {
        "xlabel": "inhibition",
        "ylabel": "gain at which rest is lost",
        "title": "Theory (line) and networks (dots)",
    }
    sheet.panel().plot(plots.curves, fine, {"_": theory}, dots={"_": dots}, dots_x=INHIBITIONS, **labels)


def _adaptation(config: Config, report: Report, sheet: Sheet) -> None:
    one = replace(config, network=replace(config.network, batch=1))
    rest, eigenvalues = MODEL.law().through(_cell(1.0)), ht.eigenvalues(_networks(one, strength=1.0))
    title = "1 + τ · Jacobian at adaptation 1"
    sheet.panel().plot(plots.spectrum, eigenvalues, rest.boundary(), title=title).then(legend_below)

    def excess(gamma: float, strength: float) -> float:
        return ht.eigenvalues(_networks(one, gamma, strength), reduced=True).real.max().item() - 1

    fine = LINES["adaptation"]
    theory = np.array([ht.critical_gamma(MODEL.alpha, cell=_cell(each)).item() for each in fine])
    dots = [
        scipy.optimize.brentq(excess, 0.3, 3, (each,), 1e-3) for each in report.track(STRENGTHS, "adaptation")
    ]
    report.keep(
        adaptation_theory=fine,
        critical_gamma_theory=theory,
        adaptation_sampled=STRENGTHS,
        critical_gamma_sampled=dots,
    )
    report.measure(critical_gamma_theory=theory[-1], critical_gamma_sampled=dots[-1])
    labels = {
        "xlabel": "adaptation",
        "ylabel": "γ at which rest is lost",
        "title": "Theory (line) and networks (dots)",
    }
    sheet.panel().plot(plots.curves, fine, {"_": theory}, dots={"_": dots}, dots_x=STRENGTHS, **labels)


def _chaos(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    def predicted(gamma: float, strength: float) -> float:
        theory = ht.MeanField(MODEL._replace(gamma=gamma).rule, MODEL.alpha, cell=_cell(strength))
        return theory.steady_state().variance.item()

    def measured(gamma: float, strength: float) -> Tensor:
        net = _networks(config, gamma, strength)
        settled = simulate(config, net, duration / 2, build.random_state(config, net), record=[])
        return simulate(config, net, duration, settled, record="variance").variance.mean()

    gammas, lines, dots = {}, {}, {}
    for strength in (0.0, 1.0):
        name, onset = f"adaptation {strength:g}", ht.critical_gamma(MODEL.alpha, cell=_cell(strength)).item()
        gammas[name] = np.concatenate([[GAMMAS[0], onset], np.linspace(onset, GAMMAS[-1], STATES + 1)[1:]])
        lines[name] = np.array([0, 0, *(predicted(each, strength) for each in gammas[name][2:])])
        dots[name] = torch.stack([measured(each, strength) for each in GAMMAS])
    report.keep(gamma_theory=list(gammas.values()), variance_theory=list(lines.values()))
    report.keep(gamma_sampled=GAMMAS, variance_sampled=torch.stack(list(dots.values())))
    labels = {
        "xlabel": "γ",
        "ylabel": "variance of the currents",
        "title": "Mean field (lines) and networks (dots)",
    }
    sheet.panel().plot(plots.curves, gammas, lines, dots=dots, dots_x=GAMMAS, **labels)
