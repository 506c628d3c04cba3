"""From a file to a clean array of channels, with a note for everything that was left out or changed."""

import csv
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io.matlab import MatReadError

from hebbtorch.reading import layout, sources
from hebbtorch.reading.cells import MISSING, decimal_mark, to_numbers
from hebbtorch.reading.layout import listing

_DAMAGED = (
    zipfile.BadZipFile,
    zlib.error,
    MatReadError,
    csv.Error,
    EOFError,
    KeyError,
    IndexError,
    OSError,
    SyntaxError,
)


@dataclass
class Table:
    """`rows` and `columns` are positions in the file, from 1, for messages. `cells` is the text, if it was text."""

    values: np.ndarray
    names: list[str]
    rows: np.ndarray
    columns: np.ndarray
    transposed: bool
    notes: list[str]
    cells: pd.DataFrame | None = None
    time_columns: list[str] = field(default_factory=list)

    def label(self, channel: int) -> str:
        name = self.names[channel]
        return f"{'row' if self.transposed else 'column'} {self.columns[channel]}" + (
            f" ({name!r})" if name else ""
        )

    def place(self, sample: int, channel: int) -> str:
        return f"{'column' if self.transposed else 'row'} {self.rows[sample]}, {self.label(channel)}"

    def keep_channels(self, chosen: Sequence[int] | np.ndarray) -> None:
        self.values, self.columns = self.values[:, chosen], self.columns[chosen]
        self.names = [self.names[channel] for channel in chosen]

    def keep_samples(self, chosen: np.ndarray | slice) -> None:
        self.values, self.rows = self.values[chosen], self.rows[chosen]

    def drop_channels(self, dropped: np.ndarray, reason: str) -> None:
        self.notes.append(
            f"Dropped {reason}: {'; '.join(map(self.label, np.flatnonzero(dropped).tolist()))}."
        )
        self.keep_channels(np.flatnonzero(~dropped))


def load(
    path: Path,
    transpose: bool,
    variable: str | None,
    header: int | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Table:
    sources.check_size(0, path.stat().st_size)
    suffix = path.suffix.lower()
    notes: list[str] = []
    if suffix in (".pkl", ".pickle", ".pt", ".pth", ".xls", ".ods"):
        raise ValueError(
            f"{suffix} files are not read, and pickles never are. Save it as CSV, xlsx, NPY, NPZ or MAT."
        )
    try:
        if suffix in (".npy", ".npz", ".mat"):
            return _from_array(sources.open_array(path, variable), transpose)
        if suffix in (".xlsx", ".xlsm"):
            lines, native = sources.open_workbook(path, variable)
            decimal = "point" if native else decimal
        else:
            lines, delimiter = sources.open_text(path, encoding, delimiter, notes)
    except _DAMAGED as error:
        raise ValueError(
            f"It cannot be read as a {suffix or 'text'} file ({error}). Check it, or save it again."
        ) from error
    cells, names = layout.table_of(lines, header, transpose, notes)
    mark = decimal_mark(cells, decimal, point_is_usual=delimiter != ";")
    values = np.stack([to_numbers(cells[column], mark) for column in cells], -1)
    return Table(values, names, cells.index.to_numpy(), np.arange(1, len(names) + 1), transpose, notes, cells)


def _from_array(array: np.ndarray, transpose: bool) -> Table:
    names = list(array.dtype.names or ())
    if names and array.ndim == 1:
        array, transpose = np.stack([array[name] for name in names], -1), False
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(f"It holds {array.dtype} of shape {array.shape}. Save a 2-d array of real numbers.")
    values = (array.T if transpose else array).astype(float)
    rows, columns = (np.arange(1, size + 1) for size in values.shape)
    return Table(values, names or [""] * len(columns), rows, columns, transpose, [])


def choose_channels(table: Table, columns: Sequence[str | int] | None) -> None:
    """Keep the named `columns`, or all that are not time, and put the samples in the order of time."""
    chosen = None if columns is None else [_position(table, column) for column in columns]
    text = table.cells
    used = [k for k, name in enumerate(table.names) if name or text is None or text[k].any()]
    if blank := [k for k in range(len(table.names)) if k not in used]:
        table.notes.append(f"Skipped as empty: {'; '.join(map(table.label, blank))}.")
    axes: dict[int, pd.Series | np.ndarray] = {}
    for k in used:
        if chosen is not None and k in chosen:
            continue
        if text is not None and layout.text_axis(text[k], k == used[0]):
            axes[k] = text[k]
        elif layout.numeric_axis(table.values[:, k], table.names[k], k == used[0]):
            axes[k] = table.values[:, k]
    if axes:
        table.time_columns = [table.names[k] or table.label(k) for k in axes]
        table.notes.append(f"Taken as time or index, and not analysed: {'; '.join(map(table.label, axes))}.")
        # Dates outrank a row counter. The order of the samples decides which channels lead.
        clock = max(axes, key=lambda k: (isinstance(axes[k], pd.Series), bool(table.names[k])))
        if layout.runs_backward(axes[clock]):
            table.keep_samples(slice(None, None, -1))
            table.notes.append("Time runs backward in the file, so the samples were reversed.")
    table.keep_channels([k for k in used if k not in axes] if chosen is None else chosen)


def _position(table: Table, column: str | int) -> int:
    if isinstance(column, str) and table.names.count(column) == 1:
        return table.names.index(column)
    if isinstance(column, int | np.integer) and 0 <= column < len(table.names):
        return int(column)
    named = listing("name", [repr(name) for name in table.names if name] or ["(none)"])
    raise ValueError(
        f"columns= has {column!r}, which is not one column. Use positions 0 to {len(table.names) - 1}, or the {named}."
    )


def mend_gaps(table: Table, missing: str) -> None:
    gaps = ~np.isfinite(table.values)
    if not gaps.any():
        return
    found = np.argwhere(gaps)
    where = "; ".join(_describe_gap(table, *cell) for cell in found[:3]) + (
        f"; and {len(found) - 3} more" if len(found) > 3 else ""
    )
    if missing == "drop_channels":
        table.drop_channels(gaps.any(0), "for missing values")
    elif gaps.all(0).any():
        empty = table.label(int(gaps.all(0).argmax()))
        raise ValueError(f"There is no number in {empty}. Set missing=drop_channels, or choose columns=.")
    elif missing == "error":
        raise ValueError(f"{where[0].upper()}{where[1:]}. Set missing=interpolate, drop or drop_channels.")
    elif missing == "drop":
        table.notes.append(
            f"Dropped {gaps.any(1).sum()} samples, which joins their neighbours in time: {where}."
        )
        table.keep_samples(~gaps.any(1))
    else:
        table.values = (
            pd.DataFrame(np.where(gaps, np.nan, table.values)).interpolate(limit_direction="both").to_numpy()
        )
        table.notes.append(f"Interpolated: {where}.")


def _describe_gap(table: Table, sample: int, channel: int) -> str:
    cell = "" if table.cells is None else table.cells.loc[table.rows[sample], table.columns[channel] - 1]
    return f"{table.place(sample, channel)} " + (
        "is missing" if str(cell).lower() in MISSING else f"holds the text {str(cell)[:30]!r}"
    )


def apply_transform(table: Table, transform: str) -> None:
    if transform == "log_return":
        if (table.values <= 0).any():
            place = table.place(*np.argwhere(table.values <= 0)[0])
            raise ValueError(
                f"Log returns need positive values, and {place} is not. Use transform=difference."
            )
        table.values = np.log(table.values)
    table.values, table.rows = np.diff(table.values, axis=0), table.rows[1:]


def mend_constants(table: Table, constant: str) -> None:
    flat = np.ptp(table.values, axis=0) <= 4 * np.finfo(float).eps * np.abs(table.values).max(0)
    if flat.any() and constant == "error":
        where = "; ".join(map(table.label, np.flatnonzero(flat)[:5]))
        raise ValueError(
            f"A constant channel has no correlations: {where}. Set constant=drop, or choose columns=."
        )
    if flat.any():
        table.drop_channels(flat, "as constant")
