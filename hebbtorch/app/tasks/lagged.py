"""Ask whether some channels of a user's recording lead others."""

import math
from dataclasses import asdict

import numpy as np

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, Lagged
from hebbtorch.reading.reader import Series
from hebbtorch.runs.files import write_table
from hebbtorch.runs.stored import MODES
from hebbtorch.series.lagged import LaggedSpectrum

HEADLINE = ("p_value", "outliers", "period")
_NULL = "the null hypothesis that no channel leads another"
_NOT_FOR_READING = ("name", "file", "lag", "surrogates", "level", "white", "rate")
_MODES_DRAWN = 3


def run(config: Config, task: Lagged, report: Report) -> None:
    series = _read(task)
    for note in series.notes:
        report.remark(note)
    found = ht.lagged_spectrum(
        [trial.to(config.torch_device) for trial in series.by_trial],
        build.rule(config) if task.lag is None else task.lag,
        surrogates=task.surrogates,
        level=task.level,
        white=task.white,
        rate=task.rate or series.rate,
        seed=config.seed,
    )

    report.test = found.test
    report.measure(
        p_value=found.p_value,
        outliers=len(found.outliers),
        period=found.periods[:1],
        threshold=found.threshold,
        largest_rotation=found.eigenvalues.imag.max(),
        samples=series.values[..., 0].numel(),
        channels=len(series.names),
        lag=None if task.lag is None else found.lag,
    )
    if found.rate is not None:
        report.measure(period_seconds=found.periods_in_seconds[:1], rate=found.rate)
    report.keep(
        eigenvalues=found.eigenvalues,
        outliers=found.outliers,
        periods=found.periods,
        modes=found.modes,
        names=series.names,
        order=found.order,
    )
    report.keep(**{f"outer_{index}": curve for index, curve in enumerate(found.boundary.outer)})
    if found.scan is not None:
        report.keep(**{f"scan_{name}": values for name, values in found.scan._asdict().items()})
    report.remark(_verdict(found, task.level))
    report.board.text("verdict", "\n".join([*report.remarks, *found.notes]))
    _write_modes(found, series.names, report)
    _draw(found, series, report)


def _read(task: Lagged) -> Series:
    if task.file is None:
        raise ValueError("task=lagged needs a recording. Add task.file=recording.csv.")
    options = {key: value for key, value in asdict(task).items() if key not in _NOT_FOR_READING}
    try:
        return ht.read_series(task.file, **options)
    except (OSError, ImportError) as error:
        raise ValueError(f"task.file: {error}") from error


def _verdict(found: LaggedSpectrum, level: float) -> str:
    if math.isnan(found.p_value):
        return f"No verdict: too few samples or surrogates to test {_NULL}."
    lags = [] if found.scan is None else found.scan.lags.tolist()
    scope = f" for all lags from 1 to {lags[-1]} together" if len(lags) > 1 else ""
    tested = f"p = {found.p_value:.3g}{scope}, by reversing blocks of the recording, against {_NULL}"
    if not len(found.outliers):
        return f"No lead was found at level {level:g}: {tested}."
    return (
        f"Some channels lead others: {tested}. The first wave has {_period(found, 0)}. "
        "A lead need not be a cycle: a delay or a one-way sequence gives one too."
    )


def _period(found: LaggedSpectrum, wave: int) -> str:
    seconds = "" if found.rate is None else f" ({found.periods_in_seconds[wave]:.3g} s)"
    return f"a period of about {float(f'{found.periods[wave]:.3g}'):g} samples{seconds}"


def _write_modes(found: LaggedSpectrum, names: list[str], report: Report) -> None:
    header = ["mode", "period", "channel", "amplitude", "phase_lead_degrees", "lead_samples"]
    rows = []
    for rank, (mode, period) in enumerate(zip(found.modes.tolist(), found.periods.tolist(), strict=True), 1):
        for name, entry in zip(names, mode, strict=True):
            degrees = float(np.angle(entry, deg=True))
            lead = degrees / 360 * period
            seconds = [] if found.rate is None else [period / found.rate, lead / found.rate]
            rows.append([rank, period, name, abs(entry), degrees, lead, *seconds])
    if found.rate:
        header += ["period_seconds", "lead_seconds"]
    write_table(report.folder / MODES, header, rows)


def _draw(found: LaggedSpectrum, series: Series, report: Report) -> None:
    height = 2 + 0.15 * min(len(series.names), 50)
    title = "The recording, sorted by lead"
    report.plot("data", plots.raster, series.by_trial, found, series.names, title=title, size=(9, height))
    title = "Eigenvalues of the lagged correlation matrix"
    report.plot("spectrum", plots.lagged, found, title=title, size=(6.4, 5))
    if found.scan is not None:
        report.plot("test", plots.scan, found, title="Do some channels lead others?")
    for wave, mode in enumerate(found.modes[:_MODES_DRAWN]):
        title = f"Mode {wave + 1}: {_period(found, wave)}"
        report.plot(f"mode_{wave + 1}", plots.mode, mode, series.names, title=title, size=(6.4, height))
