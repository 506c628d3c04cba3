"""Look for a rotation in a user's recording."""

import math
from dataclasses import asdict

import numpy as np

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Lagged
from hebbtorch.runs.files import write_table
from hebbtorch.runs.stored import MODES
from hebbtorch.series.lagged import LaggedSpectrum

HEADLINE = ("p_value", "outliers", "period")
_NULL = "the null hypothesis that the channels' principal components keep independent timing, so that none leads another"
_NOT_FOR_READING = ("name", "file", "lag", "surrogates", "level", "white")
_MODES_DRAWN = 3


def run(config: Config, task: Lagged, report: Report) -> None:
    if task.file is None:
        raise ValueError("task=lagged needs a recording. Add task.file=recording.csv.")
    try:
        series = ht.read_series(
            task.file, **{key: value for key, value in asdict(task).items() if key not in _NOT_FOR_READING}
        )
    except (OSError, ImportError) as error:
        raise ValueError(f"task.file: {error}") from error
    for note in series.notes:
        report.remark(note)
    found = ht.lagged_spectrum(
        series.values.to(config.torch_device),
        build.rule(config) if task.lag is None else task.lag,
        surrogates=task.surrogates,
        level=task.level,
        white=task.white,
        seed=config.seed,
    )

    report.measure(
        p_value=found.p_value,
        outliers=len(found.outliers),
        period=found.periods[:1],
        threshold=found.threshold,
    )
    report.measure(
        largest_rotation=found.eigenvalues.imag.max(), samples=len(series.values), channels=len(series.names)
    )
    report.keep(
        eigenvalues=found.eigenvalues,
        outliers=found.outliers,
        periods=found.periods,
        modes=found.modes,
        names=series.names,
    )
    report.keep(**{f"outer_{index}": curve for index, curve in enumerate(found.boundary.outer)})
    report.remark(_verdict(found, task.level))
    report.board.text("verdict", "\n".join([*report.remarks, *found.notes]))

    modes, periods = report.arrays["modes"], report.arrays["periods"].tolist()
    rows = [
        [
            rank,
            period,
            name,
            abs(entry),
            float(np.angle(entry, deg=True)),
            float(np.angle(entry)) / (2 * math.pi) * period,
        ]
        for rank, (mode, period) in enumerate(zip(modes.tolist(), periods, strict=True), 1)
        for name, entry in zip(series.names, mode, strict=True)
    ]
    write_table(
        report.folder / MODES,
        ["mode", "period", "channel", "amplitude", "phase_lead_degrees", "lead_samples"],
        rows,
    )
    report.plot(
        "spectrum", plots.lagged, found, title="Eigenvalues of the lagged correlation matrix", size=(6.4, 5)
    )
    for rank, (mode, period) in enumerate(zip(modes[:_MODES_DRAWN], periods, strict=False), 1):
        size = (6.4, 1.6 + 0.16 * min(len(mode), 50))
        report.plot(
            f"mode_{rank}",
            plots.mode,
            mode,
            series.names,
            title=f"Mode {rank}: period {period:.3g} samples",
            size=size,
        )


def _verdict(found: LaggedSpectrum, level: float) -> str:
    if math.isnan(found.p_value):
        return f"No verdict: too few samples or surrogates to test {_NULL}."
    if not len(found.outliers):
        return f"No rotation was found: p = {found.p_value:.3g} at level {level:g}, against {_NULL}."
    return (
        f"Activity travels through the channels in a cycle of about {found.periods[0]:.3g} samples: "
        f"p = {found.p_value:.3g}, against {_NULL}."
    )
