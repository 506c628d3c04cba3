"""At N = ∞ chaos sets in continuously, where the right edge crosses 1. Finite networks close in on that from below."""

import math
import statistics

import numpy as np

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (2, 3), 0
SHARES = (1 / 16, 1 / 4, 1)  # of network.neurons
QUANTITIES = {
    "variance": "variance of the currents",
    "exponent": r"$\tau\lambda_{\max}$",
    "half_time": r"half-time ($\tau$)",
}
# For each parameter that varies: the model at the others, the values simulated, and those of the line.
SCANS = {
    "gamma": (
        Model(0.5, 0, 0, 1),
        [0.7, 1, 1.5, 2, 2.5],
        np.append([0.6, 0.7, 0.81], np.geomspace(0.01, 1.7, 22) + 1.5**-0.5),
    ),
    "alpha": (Model(0, 0, 1.5, 1), [0.1, 0.25, 0.5, 0.75, 1], np.geomspace(0.01, 1, 22)),
}


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    sizes = sorted({max(10, round(share * config.network.neurons)) for share in SHARES})
    for varied, (base, values, fine) in SCANS.items():
        states = [_with(base, varied, value).steady_state() for value in fine]
        lines = np.array([[state.variance, state.max_exponent, state.half_time] for state in states])
        models = [_with(base, varied, value) for value in values]
        dots = {
            size: np.array(
                [_sampled(config, model, size, duration) for model in report.track(models, f"N = {size}")]
            )
            for size in sizes
        }
        report.keep(**{f"{varied}_theory": fine, f"{varied}_sampled": values}, sizes=sizes)
        for k, (name, label) in enumerate(QUANTITIES.items()):
            report.keep(
                **{
                    f"{name}_by_{varied}_theory": lines[:, k],
                    f"{name}_by_{varied}_sampled": [each[:, k] for each in dots.values()],
                }
            )
            sheet.panel().plot(
                plots.curves,
                fine,
                {"N = ∞": lines[:, k]},
                dots={f"N = {size:,}": each[:, k] for size, each in dots.items()},
                dots_x=values,
                xlabel={"gamma": "γ", "alpha": "α"}[varied],
                ylabel=label,
                title=base.label("alpha" if varied == "gamma" else "gamma"),
                guide=0 if name == "exponent" else None,
                guide_label="onset of chaos",
                log="y" if name == "half_time" else "",
            )
    middle, state = dots[sizes[-1]][2], models[2].steady_state()
    report.measure(variance_theory=state.variance, variance_sampled=middle[0])
    report.measure(tau_max_exponent_theory=state.max_exponent, tau_max_exponent_sampled=middle[1])


def _with(model: Model, varied: str, value: float) -> Model:
    return model._replace(gamma=value) if varied == "gamma" else model._replace(alpha=value)


def _sampled(config: Config, model: Model, neurons: int, duration: float) -> list[float]:
    """The mean variance and exponent and the median half-time, in units of τ. Smaller sizes get more networks."""
    batch = round(config.network.batch * math.sqrt(config.network.neurons / neurons))
    net = build.hebbian(config, rule=model.rule, alpha=model.alpha, neurons=neurons, batch=batch)
    start = build.gaussian_currents(net, 1, config.seed)
    top = ht.lyapunov_spectrum(
        net, start, duration, transient=duration / 3, k=1, dt=net.tau / 2, seed=config.seed
    )
    later = simulate(config, net, duration, top.final, record="states", save_every=net.tau)
    lags, covariance = ht.autocorrelation(later.states, later.times)
    halves = [_half_time(lags.numpy(force=True), each) for each in covariance.mT.numpy(force=True)]
    moving = [half / net.tau for half in halves if half is not None]
    return [
        covariance[0].mean().item(),
        net.tau * top.exponents.nanmean().item(),
        statistics.median(moving or [math.nan]),
    ]


def _half_time(lags: np.ndarray, covariance: np.ndarray) -> float | None:
    """None for a network at rest or on a fixed point."""
    if covariance[0] < 1e-3 or not (k := int((covariance < covariance[0] / 2).argmax())):
        return None
    return float(np.interp(covariance[0] / 2, covariance[[k, k - 1]], lags[[k, k - 1]]))
