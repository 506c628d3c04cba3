"""Is the network chaotic, and how much?"""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build, networks
from hebbtorch.app.board import PROGRESS
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Lyapunov

HEADLINE = ("max_exponent", "kaplan_yorke_dimension", "entropy_rate")
_LEADING = 40  # exponents in the close-up


def run(config: Config, task: Lyapunov, report: Report) -> None:
    drive, kind = build.drive(config, task, report), networks.kind(config)
    net = kind.build(report).net
    initial = build.random_state(config, net) if task.cue is None else build.start(config, net, task.cue)
    k = task.k
    if k is None and (few := kind.default_exponents(net)) is not None:
        k = few[0]
        report.remark(f"{few[1]} Set task.k for more.")
    steps = itertools.count()

    def log(time: float, estimates: dict[str, Tensor]) -> None:
        leading = estimates["exponents"][:, :3].nanmean(0).tolist()
        scalars = {f"running_estimate/exponent_{rank}": value for rank, value in enumerate(leading, 1)}
        report.board.scalars(
            scalars | {f"{PROGRESS}/max_exponent": leading[0], "time/seconds": time}, next(steps)
        )

    found = ht.lyapunov_spectrum(
        net,
        initial,
        task.duration,
        transient=task.transient,
        k=k,
        qr_every=task.qr_every,
        seed=config.seed,
        callback=log,
        progress=report.progress,
        **drive,
        **build.lyapunov_solver(config, kind.lyapunov_step),
    )

    exponents, errors = found.exponents, found.standard_error
    report.average(max_exponent=exponents[:, 0])
    report.measure(max_exponent_error=errors[:, 0])
    if (spread := report.metrics["max_exponent_spread"]) is not None and spread > 3 * errors[:, 0].nanmean():
        largest = exponents[:, 0][exponents[:, 0].isfinite()]
        report.remark(
            f"The networks differ: their largest exponents run from {largest.min():.3g} to {largest.max():.3g} /s. "
            "max_exponent_error is the error of one network's exponent, and not of their mean."
        )
    report.average(kaplan_yorke_dimension=found.kaplan_yorke_dimension, entropy_rate=found.entropy_rate)
    report.keep(
        exponents=exponents, standard_error=errors, history=found.history[..., :_LEADING], times=found.times
    )
    report.keep(
        kaplan_yorke_dimension=found.kaplan_yorke_dimension, entropy_rate=found.entropy_rate, ok=found.ok
    )
    report.histograms["exponents"] = report.arrays["exponents"]

    rank = np.arange(1, exponents.shape[-1] + 1)
    unit: dict[str, Any] = {
        "ylabel": "Lyapunov exponent (1/s)",
        "guide": 0.0,
        "guide_label": "onset of chaos",
    }
    if len(rank) > 1:
        report.plot(
            "lyapunov_spectrum",
            plots.curves,
            rank,
            {"one line for each network": exponents.T},
            xlabel="rank",
            log="x",
            **unit,
        )
    report.plot(
        "leading_exponents",
        plots.curves,
        rank[:_LEADING],
        dots={"network 0, ± standard error": exponents[0, :_LEADING]},
        errors={"network 0, ± standard error": errors[0, :_LEADING]},
        xlabel="rank",
        **unit,
    )
    history = {"largest exponent of each network": found.history[..., 0]}
    report.plot("convergence", plots.curves, found.times, history, xlabel="averaging time (s)", **unit)
