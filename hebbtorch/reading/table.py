"""The table of numbers that every format is read into, with where in the file each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from hebbtorch._messages import listing
from hebbtorch.reading import axes


@dataclass
class Table:
    """A file's numbers, with a row for each sample, as they are cleaned step by step.

    Attributes:
        values: The numbers, (sample, column), with NaN where a cell holds none.
        names: Each column's name, or "".
        rows: Each sample's place in the file, from 1, for messages.
        columns: Each column's place in the file, likewise.
        transposed: Whether the file has a row for each channel, so that messages swap the two words.
        notes: What was guessed, skipped or changed so far.
        cells: The text of each column that holds any, by its first position from 0.
        time_columns: The names of the columns that were taken as times, counters or trial numbers.
        rate: The samples in a second, if known.
        has_trial_axis: Whether the file has its trials as an axis or a list of arrays, and not as a column.
        all_channels: Whether the format says that every column is a channel, so that none is taken for a
            time.
        set_aside: The columns that are left out unless they are asked for, each with the reason.
        trials: The number of each sample's trial.
    """

    values: np.ndarray
    names: list[str]
    rows: np.ndarray
    columns: np.ndarray
    transposed: bool
    notes: list[str]
    cells: dict[int, pd.Series] = field(default_factory=dict)
    time_columns: list[str] = field(default_factory=list)
    rate: float | None = None
    has_trial_axis: bool = False
    all_channels: bool = False
    set_aside: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.trials = np.zeros(len(self.values), int)

    @property
    def lengths(self) -> list[int]:
        """The number of samples in each trial."""
        return np.diff([0, *np.flatnonzero(np.diff(self.trials)) + 1, len(self.trials)]).tolist()

    def label(self, channel: int) -> str:
        """A column as a message names it."""
        name = self.names[channel]
        return f"{'row' if self.transposed else 'column'} {self.columns[channel]}" + (
            f" ({name!r})" if name else ""
        )

    def place(self, sample: int, channel: int) -> str:
        """A cell as a message names it."""
        trial = f"trial {self.trials[sample] + 1}, " if self.has_trial_axis else ""
        return f"{trial}{'column' if self.transposed else 'row'} {self.rows[sample]}, {self.label(channel)}"

    def position(self, column: str | int, option: str = "columns") -> int:
        """The position of a column that the user gave in that `option`, by name or by position from 0."""
        if isinstance(column, str) and self.names.count(column) == 1:
            return self.names.index(column)
        if isinstance(column, int | np.integer) and 0 <= column < len(self.names):
            return int(column)
        named = listing("name", [repr(name) for name in self.names if name] or ["(none)"])
        raise ValueError(
            f"{option}= has {column!r}, which is not one column. Use positions 0 to {len(self.names) - 1}, or the {named}."
        )

    def labels(self, column: int) -> np.ndarray:
        """A column's values as labels: its text if it has no numbers, and otherwise its numbers."""
        numbers = self.values[:, column]
        return (
            self.cells[column].to_numpy(object)
            if column in self.cells and np.isnan(numbers).all()
            else numbers
        )

    def numbers(self, columns: list[int]) -> np.ndarray:
        """The values of those columns, in which every cell must be a finite number."""
        values = self.values if columns == list(range(len(self.names))) else self.values[:, columns]
        if not np.isfinite(values).all():
            sample, column = (int(each) for each in np.argwhere(~np.isfinite(values))[0])
            cell = self.cells[columns[column]].iloc[sample] if columns[column] in self.cells else ""
            raise ValueError(
                f"There is no finite number in {self.place(sample, columns[column])}"
                + (f", but {str(cell)[:30]!r}. Mend it." if cell else ". Fill it in.")
            )
        return values

    def trial_columns(self) -> list[int]:
        """The columns that are named like `trial` and hold labels."""
        return [k for k, name in enumerate(self.names) if axes.is_trial_axis(self.labels(k), name)]

    def without_trials(self) -> Self:
        """The same samples as one stretch, with any columns that number the trials set aside."""
        numbering = [] if self.all_channels else self.trial_columns()
        set_aside = self.set_aside | dict.fromkeys(numbering, "trial numbers")
        joined = replace(self, has_trial_axis=False, set_aside=set_aside)  # a new table starts with one trial
        if (count := len(self.lengths)) > 1:
            joined.rows = np.arange(1, len(self.values) + 1)
            joined.notes = [*self.notes, f"Joined its {count} trials end to end, as trial=none asks."]
        return joined

    def keep_channels(self, chosen: Sequence[int] | np.ndarray) -> None:
        self.values, self.columns = self.values[:, chosen], self.columns[chosen]
        self.names = [self.names[channel] for channel in chosen]

    def keep_samples(self, chosen: np.ndarray | slice) -> None:
        self.values, self.rows, self.trials = self.values[chosen], self.rows[chosen], self.trials[chosen]

    def drop_channels(self, dropped: np.ndarray, reason: str) -> None:
        self.notes.append(
            f"Dropped {reason}: {'; '.join(map(self.label, np.flatnonzero(dropped).tolist()))}."
        )
        self.keep_channels(np.flatnonzero(~dropped))


def from_trials(trials: list[np.ndarray], names: list[str], transposed: bool, notes: list[str]) -> Table:
    """A table of those trials, end to end. `names` are ignored unless there is one for each channel."""
    lengths, width = [len(trial) for trial in trials], trials[0].shape[1]
    rows = np.concatenate([np.arange(1, length + 1) for length in lengths])
    names = names if len(names) == width else [""] * width
    table = Table(
        np.concatenate(trials, dtype=float), names, rows, np.arange(1, width + 1), transposed, notes
    )
    table.trials = np.repeat(np.arange(len(trials)), lengths)
    return table
