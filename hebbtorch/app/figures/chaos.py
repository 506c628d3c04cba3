"""As the load grows, replay ends and chaos strengthens. Weak chaos shows only in very large networks."""

from typing import Any

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (2, 3), 2
ALPHAS = [0.01, 0.1, 0.2, 0.35, 0.5, 0.75, 1]
IN_FULL = [0.01, 0.1, 0.5, 1]  # the loads at which the whole Lyapunov spectrum is found
SHOWN = [0.01, 0.1]  # the loads whose overlaps are drawn


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    tau, panels = config.network.tau, [sheet.panel() for _ in range(4)]
    steps: dict[str, Any] = {"dt": tau / 2, "seed": config.seed, "progress": report.progress}
    largest, errors, peaks, spectra, bands, correlations = [], [], [], {}, {}, {}
    for alpha in report.track(ALPHAS, "loads"):
        model = Model(alpha, 0, 1.5, 1)
        net, name = model.networks(config), model.label("alpha")
        replay = simulate(config, net, 200 * tau, record="overlaps")
        top = ht.lyapunov_spectrum(net, replay.final, duration, transient=duration / 6, k=1, **steps)
        largest.append(tau * top.exponents[:, 0])
        errors.append(tau * top.standard_error[:, 0])
        peaks.append(ht.peak_overlap(replay.overlaps, replay.times))
        report.measure(**{f"tau_max_exponent_a{alpha:g}": largest[-1]})
        if alpha in SHOWN:
            report.keep(times=replay.times, **{f"overlaps_a{alpha:g}": replay.overlaps[:, 0]})
            sheet.panel().plot(plots.overlaps, replay.overlaps[:, 0], replay.times, title=name)
        if alpha in IN_FULL:
            first = model.networks(config, most=1)
            full = ht.lyapunov_spectrum(
                first, top.final[:1], duration / 5, transient=duration / 15, qr_every=2 * tau, **steps
            )
            spectra[name], bands[name] = tau * full.exponents[0], tau * full.standard_error[0]
            later = simulate(config, net, duration / 2, top.final, record="states")
            lags, correlation = ht.autocorrelation(later.states.tanh(), later.times)
            correlations[name] = correlation.mean(-1)
            report.keep(
                lags=lags,
                **{f"tau_exponents_a{alpha:g}": spectra[name], f"tau_errors_a{alpha:g}": bands[name]},
            )
            report.keep(**{f"autocorrelation_a{alpha:g}": correlation})
    report.keep(
        alphas=ALPHAS,
        tau_max_exponents=torch.stack(largest),
        tau_max_errors=torch.stack(errors),
        peak_overlaps=torch.stack(peaks),
    )

    rank = np.arange(1, config.network.neurons + 1) / config.network.neurons
    panels[0].plot(
        plots.curves,
        rank,
        spectra,
        errors=bands,
        xlabel="rank / N",
        ylabel="τλ",
        title="Lyapunov spectra",
        guide=0,
        guide_label="onset of chaos",
    )
    loads, label = np.geomspace(0.01, 1, 15), f"N = {config.network.neurons:,}"
    theory = [Model(alpha, 0, 1.5, 1).steady_state().max_exponent.item() for alpha in loads]
    report.keep(alphas_theory=loads, tau_max_exponents_theory=theory)
    dots, bars = {label: torch.stack(largest)}, {label: torch.stack(errors)}
    panels[1].plot(
        plots.curves,
        loads,
        {"mean field": theory},
        dots=dots,
        dots_x=ALPHAS,
        errors=bars,
        xlabel="α",
        ylabel=r"$\tau\lambda_{\max}$",
        title="Largest exponent",
        guide=0,
        guide_label="onset of chaos",
    )
    panels[2].plot(
        plots.curves,
        lags,
        correlations,
        xlabel="lag (s)",
        ylabel=r"$\langle\Phi(t)\cdot\Phi(t + \mathrm{lag})\rangle / N$",
        title="Rate autocorrelation",
    )
    panels[3].plot(
        plots.curves,
        ALPHAS,
        dots={"_": torch.stack(peaks)},
        xlabel="α",
        ylabel="peak overlap",
        title="Overlap after the transient",
    )
    panels[3].then(lambda ax: ax.set_ylim(bottom=0))
    panels[2].then(lambda ax: ax.set_ylim(top=1.25 * ax.get_ylim()[1]))  # room for the legend
