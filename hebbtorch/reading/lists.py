"""Recognise tables whose rows are not samples: lists of spikes, and long tables.

A long table has a row for each channel at each time, as in `time,neuron,dff`.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from hebbtorch.reading import axes
from hebbtorch.reading.spikes import Spikes, numbered
from hebbtorch.reading.table import Table

_UNIT_NAME = re.compile(
    r"(spike[\W_]*)?(unit|neuron|cell|cluster|sender|gid|channel|roi|electrode|region|sensor|variable)s?[\W_]*(id|no|nr|number|index|idx|name|label)?s?\W*",
    re.IGNORECASE,
)
_TIME_NAME = re.compile(
    r"(spike[\W_]*)?(t|time|times|timestamps?|samples?|frames?|zeit)([\W_]+.*)?", re.IGNORECASE
)


class Roles(NamedTuple):
    """What the columns of such a table are, by position. In a long table, the `others` hold the values."""

    unit: int
    time: int
    trials: list[int]
    others: list[int]


class LongTable(NamedTuple):
    """A table with a row for each channel at each time."""

    table: Table
    roles: Roles

    def pivoted(self) -> Table:
        return _pivoted(self.table, self.roles)

    def without_trials(self) -> Table:
        """One stretch: in the order of time, or trial after trial if the clock starts again in each."""
        table, roles = self
        if not roles.trials:
            return self.pivoted()
        if pd.DataFrame({k: table.labels(k) for k in (roles.unit, roles.time)}).duplicated().any():
            return self.pivoted().without_trials()
        wide = _pivoted(table, roles._replace(trials=[]))
        wide.notes.append(f"Left out as trial numbers: {'; '.join(map(table.label, roles.trials))}.")
        return wide


def interpret(table: Table, layout: str | None, trial: str | int | None) -> Table | LongTable | Spikes:
    """`table` itself, unless `layout` or strong evidence says that it is a list of spikes or a long table."""
    if layout == "wide" or (table.all_channels and layout is None):
        return table
    roles = _named_roles(table, trial) or _guessed_roles(table, layout)
    if roles is None:
        if layout is None:
            return table
        wanted = "unit and time" if layout == "spikes" else "time, channel and one for the values"
        raise ValueError(
            f"It is not clear which of its {len(table.names)} columns make a {layout} table. Name them {wanted}."
        )
    units, times = table.labels(roles.unit), table.labels(roles.time)
    if layout == "long" or (layout is None and roles.others and _fills_a_grid(units, times)):
        return LongTable(table, roles)
    is_named = "spike" in table.names[roles.time].lower() or not roles.others
    if layout == "spikes" or (times.dtype != object and (is_named or not _is_even(times))):
        return _spikes(table, roles)
    return table


def _named_roles(table: Table, trial: str | int | None) -> Roles | None:
    """The roles that the columns' names give, or None if they do not name a unit and a time."""

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [k for k, name in enumerate(table.names) if pattern.fullmatch(name)]

    units, times = [k for k in named(_UNIT_NAME) if axes.are_labels(table.labels(k))], named(_TIME_NAME)
    if not units or not times:
        return None
    time = max(times, key=lambda k: axes.tick_of(table.names[k]) is not None)
    trials = table.trial_columns()
    if trial is not None:
        trials = [*{table.position(trial, "trial"), *trials}]
    others = [k for k in range(len(table.names)) if k not in (units[0], *times, *trials)]
    return Roles(
        units[0],
        time,
        trials,
        [k for k in others if not axes.is_row_number(table.values[:, k], table.names[k])],
    )


def _guessed_roles(table: Table, layout: str | None) -> Roles | None:
    """The roles of columns whose names do not tell, or None.

    A list of spikes is then two columns: labels that repeat, and uneven times that rise for each label.
    """
    columns = list(range(len(table.names)))
    if layout == "long":
        return Roles(1, 0, [], columns[2:]) if len(columns) > 2 else None
    if len(columns) == 3 and axes.is_row_number(table.values[:, 0], table.names[0]):
        columns = columns[1:]
    if len(columns) != 2:
        return None
    unit, time = sorted(columns, key=lambda k: len(pd.unique(table.labels(k))))
    units, times = table.labels(unit), table.values[:, time]
    if not axes.are_labels(units) or not np.isfinite(times).mean() > 0.9:
        return None
    rises = (pd.Series(times).groupby(units).diff().dropna() >= 0).all()
    is_evident = rises and len(times) >= 20 and len(pd.unique(units)) > 1 and not _is_even(times)
    return Roles(unit, time, [], []) if layout == "spikes" or is_evident else None


def _is_even(times: np.ndarray) -> bool:
    """Whether the times are evenly spaced, like those of a recording, which may pause or start again."""
    steps = np.diff(times)
    return bool(np.median(steps) != 0 and np.isclose(steps, np.median(steps), rtol=0.1, atol=0).mean() > 0.8)


def _fills_a_grid(units: np.ndarray, times: np.ndarray) -> bool:
    """Whether most pairs of a unit and a time occur, as in a long table and not in a list of spikes."""
    count, pairs = len(pd.unique(units)), len(pd.DataFrame({"unit": units, "time": times}).drop_duplicates())
    return count > 1 and pairs > 0.75 * count * len(pd.unique(times))


def _checked_labels(table: Table, column: int) -> np.ndarray:
    """The labels in a column, of which none may be missing."""
    labels = table.labels(column)
    if labels.dtype != object:
        return table.numbers([column])[:, 0]
    if (blank := labels == "").any():
        raise ValueError(f"There is no label in {table.place(int(blank.argmax()), column)}. Fill it in.")
    return labels


def _spikes(table: Table, roles: Roles) -> Spikes:
    notes = [
        *table.notes,
        f"Took it as a list of spikes, with the unit in {table.label(roles.unit)} and the time in {table.label(roles.time)}. "
        "If its columns are channels, set layout=wide.",
    ]
    if roles.others:
        notes.append(f"Left out of the spikes: {'; '.join(map(table.label, roles.others))}.")
    units, names = numbered(_checked_labels(table, roles.unit))
    trials = axes.label_numbers([table.labels(k) for k in roles.trials], sort=True) if roles.trials else None
    return Spikes(
        units,
        table.numbers([roles.time])[:, 0],
        names,
        axes.tick_of(table.names[roles.time]),
        notes,
        trials=trials,
    )


def _pivoted(table: Table, roles: Roles) -> Table:
    """The wide table, with a row for each time in each trial, and the trial and time columns first."""
    valued = [k for k in roles.others if table.labels(k).dtype != object]
    if not valued:
        raise ValueError(
            "It is a long table with no column of values. For a list of spikes, set layout=spikes."
        )
    units, names = numbered(_checked_labels(table, roles.unit))
    keys = {k: _checked_labels(table, k) for k in (*roles.trials, roles.time)}
    samples = (
        pd.DataFrame(keys).groupby(list(keys), sort=keys[roles.time].dtype != object).ngroup().to_numpy()
    )
    if (repeated := pd.Series(samples * len(names) + units).duplicated().to_numpy()).any():
        raise ValueError(
            f"It is a long table, and {table.place(int(repeated.argmax()), roles.unit)} repeats a channel at one time. "
            "If there are trials, name their column with trial=."
        )
    first = np.unique(samples, return_index=True)[1]
    wide = np.full((len(first), len(valued), len(names)), np.nan)
    wide[samples, :, units] = table.values[:, valued]
    channels = [f"{table.names[k]} {name}" if len(valued) > 1 else name for k in valued for name in names]
    note = f"Pivoted the long table to a channel for each value of {table.label(roles.unit)}. To keep its columns, set layout=wide."
    notes = [*table.notes, note]
    if left_out := "; ".join(table.label(k) for k in roles.others if k not in valued):
        notes.append(f"Left out as text: {left_out}.")
    return Table(
        np.hstack([table.values[first][:, list(keys)], wide.reshape(len(first), -1)]),
        [*(table.names[k] or "time" for k in keys), *channels],
        table.rows[first],
        np.arange(1, len(keys) + len(channels) + 1),
        False,
        notes,
        {place: table.cells[k].iloc[first] for place, k in enumerate(keys) if k in table.cells},
    )
