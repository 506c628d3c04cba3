"""The rule's first two moments set the tempo of recall.

Farrell and Pehlevan (2024), "Recall tempo of Hebbian sequences depends on the interplay of Hebbian kernel with tutor
signal timing".
"""

import torch

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS = (1, 3), 0
RULES = {"two_lags": {0: 0.4, 1: 0.6}, "four_lags": {-1: 0.2, 0: 0.2, 1: 0.8, 2: 0.3}}
_STORED, _FOLLOWED, _TIMED = 100, 36, (10, 20, 30)


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    model = {
        "alpha": None,
        "num_patterns": _STORED,
        "distribution": "gaussian",
        "cell": ht.cells.Current(ht.Erf(0.1)),
        "cyclic": False,
    }
    pattern, theory, sampled = torch.arange(_FOLLOWED, device="cpu"), {}, {}
    for name, weights in report.track(RULES.items(), "rules"):
        net = build.hebbian(config, rule=ht.LagRule(weights), **model)
        replay = simulate(config, net, duration, save_every=net.tau / 10, record="overlaps")
        mean, times = replay.overlaps[..., :_FOLLOWED].mean(1).cpu(), replay.times.cpu()
        label = "lags " + ", ".join(map(str, weights)).replace("-", "−")
        peaks = mean.argmax(0)
        sampled[label] = torch.where(peaks < len(times) - 1, times[peaks] / net.tau, torch.nan)
        first, second = (
            sum(lag**n * weight for lag, weight in weights.items()) / sum(weights.values()) for n in (1, 2)
        )
        theory[label] = pattern / first - second / (2 * first**2)

        report.measure(**{f"peak_in_tau_{name}_{mu}": sampled[label][mu] for mu in _TIMED})
        report.measure(**{f"formula_in_tau_{name}_{mu}": theory[label][mu] for mu in _TIMED})
        report.keep(
            times=times,
            **{f"overlaps_{name}": mean, f"peaks_{name}": sampled[label], f"formula_{name}": theory[label]},
        )
        title = "Weights " + ", ".join(map(str, weights.values())) + f" at {label}"
        sheet.panel().plot(plots.overlaps, mean, times, cue=None, title=title)
    title = r"Lines: $\mu/a_1 - a_2/(2a_1^2)$"
    sheet.panel().plot(
        plots.curves,
        pattern,
        theory,
        dots=sampled,
        xlabel=r"pattern $\mu$",
        ylabel=r"time of its peak ($\tau$)",
        title=title,
    )
