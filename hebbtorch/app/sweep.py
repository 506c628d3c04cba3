"""What a sweep leaves besides its jobs: one table, and a plot for each headline metric.

Both are made from the folders on the disk, so they cover every job that ever ran under the sweep's name.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from hebbtorch import plots
from hebbtorch.app import laws, naming, tasks
from hebbtorch.app.config import flatten, parse
from hebbtorch.app.errors import only_warning
from hebbtorch.app.ranges import tidied
from hebbtorch.app.report import new_figure, save_figure
from hebbtorch.app.tasks.attractor import SHARES
from hebbtorch.runs.files import try_lock, write_table
from hebbtorch.runs.stored import FIGURES, LOG, TABLE, read_summary

_STOPPED = "most networks stop"
_NO_LINE = (
    "They have no critical line. That needs a spectral law for these networks, one other swept number, and a cell "
    "that is silent and smooth at rest."
)
# Jobs may differ in these and still share one spectral law.
_IRRELEVANT_TO_THE_LAW = (
    "seed",
    "network.neurons",
    "network.batch",
    "network.distribution",
    "network.tau",
    "task.duration",
    "task.max_duration",
    "task.cue",
)


@dataclass(frozen=True)
class Row:
    """One job of a sweep: the name of its folder, and its summary."""

    job: str
    summary: dict[str, Any]

    @property
    def status(self) -> str:
        return str(self.summary["status"])

    def setting(self, key: str) -> Any:
        """The job's value for `key`, also where it took the default, or failed before it had a config."""
        config = flatten(self.summary["config"])
        value = config.get(key, config.get(f"{key}.name", self.summary.get("overrides", {}).get(key)))
        return str(value) if isinstance(value, list) else tidied(value) if isinstance(value, float) else value


def tabulate(folder: Path, launched: Iterable[str] = ()) -> list[Row]:
    """Write sweep.csv, and return its rows. Of the `launched` jobs, some may have left no folder."""
    rows = [_row(folder / job) for job in {*launched, *(log.parent.name for log in folder.glob(f"*/{LOG}"))}]
    keys = _keys(rows)
    rows.sort(key=lambda row: [*(_order(row.setting(key)) for key in keys), _order(row.job)])
    metrics = list(dict.fromkeys(name for row in rows for name in row.summary["metrics"]))
    tested = ["test"] if "p_value" in metrics else []
    cells = (
        [
            row.job,
            *map(row.setting, keys),
            row.status,
            *map(row.summary["metrics"].get, metrics),
            *map(row.summary.get, tested),
        ]
        for row in rows
    )
    if rows:
        write_table(folder / TABLE, ["job", *keys, "status", *metrics, *tested], cells)
    return rows


def _row(folder: Path) -> Row:
    blank: dict[str, Any] = {"metrics": {}, "config": {}}
    try:
        return Row(folder.name, read_summary(folder) or blank | {"status": _status_without_summary(folder)})
    except ValueError as error:
        return Row(folder.name, blank | {"status": "failed", "error": str(error)})


def _status_without_summary(folder: Path) -> str:
    try:
        with (folder / LOG).open("r+b") as log:
            return "interrupted" if try_lock(log) else "running"
    except FileNotFoundError:
        return "not started"
    except OSError:
        return "interrupted"


def _keys(rows: list[Row]) -> list[str]:
    """The settings that any of the jobs overrides."""
    return sorted({key for row in rows for key in row.summary.get("overrides", {})})


def _order(value: Any) -> tuple[bool, float, str]:
    """A sort key that puts numbers, by value, before names."""
    return (False, value, "") if _is_number(value) else (True, 0, str(value))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def draw(folder: Path, rows: list[Row]) -> None:
    """Draw each headline metric: as a curve for one swept key, and as a heat map for two.

    Seeds, and any keys beyond two, are averaged over.
    """
    # Overriding a key with its default makes a second job of the same config, which must not count twice.
    keys = _keys(rows)
    rows = list({tuple(map(row.setting, keys)): row for row in rows if row.status == "ok"}.values())
    values = {key: sorted({row.setting(key) for row in rows}, key=_order) for key in keys}
    swept = {key: seen for key, seen in values.items() if len(seen) > 1 and key != "experiment"}
    swept = {key: seen for key, seen in swept.items() if key != "seed"} or swept
    shown = sorted(sorted(swept, key=lambda key: -len(swept[key]))[:2])
    if not shown:
        return
    averaged = ", ".join(key for key, seen in values.items() if len(seen) > 1 and key not in shown)
    title = f"Mean over {averaged}" if averaged else None
    grid, axes = {key: swept[key] for key in shown}, [_axis(swept[key]) for key in shown]
    print(
        f"Drawing the sweep's pictures, with any line of the theory, in {naming.display(folder / FIGURES)}",
        flush=True,
    )
    line = None
    with only_warning("The critical line"):
        line = _critical_line(rows, grid)
    if line is None and len(shown) == 2 and "rule.gamma" in shown:
        print(_NO_LINE, flush=True)
    labels: dict[str, Any] = {"xlabel": shown[0], "ylabel": shown[-1], "line": line, "title": title}
    shares = {kind: _means(rows, grid, metric).T for kind, metric in SHARES.items()}
    if len(shown) == 2 and not np.isnan(shares["undecided"]).all():
        figure = new_figure((7.6, 5.4))
        plots.phase_diagram(axes[0], axes[1], shares, ax=figure.subplots(), **labels)
        save_figure(folder, "phase_diagram", figure)
    stops = _means(rows, grid, "moving_fraction") < 0.5
    for metric in sorted(
        {name for row in rows for name in tasks.headline(row.summary["config"], row.summary["metrics"])}
    ):
        table = _means(rows, grid, metric)
        if np.isnan(table).all():
            continue
        # The pace of the first lap must not pass for that of a replay that goes on.
        figure, flagged = new_figure((6.4, 4.6)), stops & np.isfinite(table) & (metric == "replay_period")
        if len(shown) == 1:
            series = {"_": table}
            plots.curves(
                axes[0],
                series,
                dots=series | ({_STOPPED: np.where(flagged, table, np.nan)} if flagged.any() else {}),
                xlabel=shown[0],
                ylabel=metric,
                title=title,
                ax=figure.subplots(),
            )
        else:
            hatched = (flagged.T, _STOPPED)
            plots.heat_map(
                axes[0], axes[1], table.T, label=metric, hatched=hatched, ax=figure.subplots(), **labels
            )
        save_figure(folder, metric, figure)


def _axis(values: list[Any]) -> list[Any]:
    return values if all(map(_is_number, values)) else [str(value).replace("$", r"\$") for value in values]


def _means(rows: list[Row], axes: Mapping[str, list[Any]], metric: str) -> np.ndarray:
    """A metric's mean over the jobs in each cell of the grid, or NaN where none has it."""
    total, count = np.zeros((2, *map(len, axes.values())))
    for row in rows:
        if (value := row.summary["metrics"].get(metric)) is not None:
            cell = tuple(seen.index(row.setting(key)) for key, seen in axes.items())
            total[cell] += value
            count[cell] += 1
    return np.where(count > 0, total / np.maximum(count, 1), np.nan)


def _critical_line(
    rows: list[Row], grid: Mapping[str, list[Any]]
) -> tuple[np.ndarray, list[float], str] | None:
    """The theory's critical γ against the other swept key, if all else that matters to the law is fixed."""
    (key, values), *_ = grid.items()
    others = (other for other in _keys(rows) if other not in (*grid, *_IRRELEVANT_TO_THE_LAW))
    if (
        list(grid)[1:] != ["rule.gamma"]
        or not all(map(_is_number, [*values, *grid["rule.gamma"]]))
        or any(len({row.setting(other) for row in rows}) > 1 for other in others)
    ):
        return None
    configs = {row.setting(key): row.summary["config"] for row in rows}

    def critical(place: float) -> float:
        config = parse(OmegaConf.create(configs.get(place, configs[values[0]])))
        load = place if key == "network.alpha" else config.network.patterns / config.network.neurons
        return laws.critical_gamma(config, load, place if key == "rule.c" else None)

    # The law takes any load and any c. For another key it is solved at the jobs' own values.
    is_continuous = key in ("network.alpha", "rule.c")
    between = np.linspace(values[0], values[-1], 10 if is_continuous else 0)
    line = {place: critical(place) for place in sorted({*values, *between})}
    for _ in range(4 if is_continuous else 0):  # close in on where the line meets γ = 0
        for before, after in itertools.pairwise(sorted(line)):
            if (line[before] == 0) != (line[after] == 0):
                line[(before + after) / 2] = critical((before + after) / 2)
    places, gamma = zip(*sorted(line.items()), strict=True)
    return None if np.isnan(gamma).all() else (np.array(places), list(gamma), "critical γ (theory)")
