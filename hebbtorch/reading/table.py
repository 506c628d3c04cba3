"""A file's numbers, with where each came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class Table:
    """`rows` and `columns` are positions in the file, from 1, for messages. `cells` has any text, by column from 0.

    `trials` numbers each sample's trial. They are `boxed` if the file had them as an axis of their own. Where
    `all_channels` is set no column is a time, and `markers` are channels that hold event codes.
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
    boxed: bool = False
    all_channels: bool = False
    markers: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.trials = np.zeros(len(self.values), int)

    @property
    def lengths(self) -> list[int]:
        """Of the trials."""
        return np.diff([0, *np.flatnonzero(np.diff(self.trials)) + 1, len(self.trials)]).tolist()

    def label(self, channel: int) -> str:
        name = self.names[channel]
        return f"{'row' if self.transposed else 'column'} {self.columns[channel]}" + (
            f" ({name!r})" if name else ""
        )

    def place(self, sample: int, channel: int) -> str:
        trial = f"trial {self.trials[sample] + 1}, " * self.boxed
        return f"{trial}{'column' if self.transposed else 'row'} {self.rows[sample]}, {self.label(channel)}"

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Those columns, which must have no gap."""
        values = self.values[:, columns]
        if len(gaps := np.argwhere(~np.isfinite(values))):
            raise ValueError(
                f"There is no finite number in {self.place(gaps[0, 0], columns[gaps[0, 1]])}. Fill it in."
            )
        return values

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
    lengths, width = [len(trial) for trial in trials], trials[0].shape[1]
    rows = np.concatenate([np.arange(1, length + 1) for length in lengths])
    names = names if len(names) == width else [""] * width
    table = Table(
        np.concatenate(trials, dtype=float), names, rows, np.arange(1, width + 1), transposed, notes
    )
    table.trials = np.repeat(np.arange(len(trials)), lengths)
    return table
