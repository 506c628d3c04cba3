"""A table whose cells stay text until it is known which are names, as in a list of edges."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hebbtorch.reading import layout, sources
from hebbtorch.reading.cells import is_comment, is_number, to_numbers


@dataclass(frozen=True)
class Records:
    """A table of text cells, indexed by their rows in the file.

    `names` are those of the columns, and empty if there is no header. `lines` has what is known of the
    decimal mark.
    """

    cells: pd.DataFrame
    names: list[str]
    lines: sources.Lines

    def label(self, column: int) -> str:
        """The column as a message names it."""
        return f"column {column + 1}" + (
            f" ({self.names[column]!r})" if self.names and self.names[column] else ""
        )

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns whose name matches, once it is split into lower-case `words`."""
        return [column for column, name in enumerate(self.names) if pattern.fullmatch(words(name))]

    def find(self, column: str | int) -> int:
        """The position of a column that the user gave by name, or by position from 0."""
        if column in self.names:
            return self.names.index(str(column))
        if not isinstance(column, int) or not 0 <= column < self.cells.shape[1]:
            known = "".join(f"{name}, " for name in self.names[:20] if name)
            raise ValueError(
                f"It has no column {column!r}. Choose from: {known}0 to {self.cells.shape[1] - 1}."
            )
        return column

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Those columns as floats. Every cell must hold a finite number."""
        cells = self.cells[list(columns)]
        values = to_numbers(pd.Series(cells.to_numpy().ravel(), dtype=object), self.lines.decimal_mark(cells))
        if len(gaps := np.flatnonzero(~np.isfinite(values))):
            row, column = divmod(int(gaps[0]), len(columns))
            raise ValueError(
                f"Row {cells.index[row]}, {self.label(columns[column])} holds {cells.iloc[row, column]!r}, "
                "which is no finite number. Mend it."
            )
        return values.reshape(cells.shape)

    def with_header(self) -> "Records":
        """These records with the first row as their names, unless they have names already."""
        return self if self.names else replace(self, cells=self.cells[1:], names=self.cells.iloc[0].tolist())


def words(name: str) -> str:
    """Both "preRootID" and "pre_root_id" become "pre root id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def records_of(path: Path, name: str, options: sources.Options, notes: list[str]) -> Records:
    """Read text, a sheet or Parquet. The first row is the header if it has a word above a column of numbers."""
    if name == "Parquet":
        from hebbtorch.reading.parquet import parquet_cells

        cells, names, remarks = parquet_cells(path)
        notes += remarks
        return Records(cells, names, sources.Lines([], ".", None))
    lines = sources.read_lines(path, name, options, notes)
    records = Records(_block(lines.rows, notes), [], lines._replace(rows=[]))
    first, below = records.cells.iloc[0], records.cells[1:20]
    for column, cell in first.items():
        if (
            cell
            and not is_number(cell)
            and (filled := list(filter(None, below[column])))
            and all(map(is_number, filled))
        ):
            return records.with_header()
    return records


def _block(lines: list[list[str]], notes: list[str]) -> pd.DataFrame:
    """The table's rows, without titles, comments and empty margins."""
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(lines, 1)]
    rows = [row for row in rows if any(row[1])]
    body = [row for row in rows if not is_comment(row[1][0])]
    # A title or a footnote has one cell. So has the row of a neuron without synapses, which is told from a
    # footnote by its name being in the header.
    header = next((place for place, (_, cells) in enumerate(body) if sum(map(bool, cells)) > 1), None)
    if header is None:
        raise ValueError("It has no table of two or more columns. If it should, set delimiter=.")
    body = body[header:]
    while sum(map(bool, body[-1][1])) == 1 and "".join(body[-1][1]) not in body[0][1]:
        body.pop()
    width = Counter(len(cells) for _, cells in reversed(body)).most_common(1)[0][0]
    above = [row for row in rows if row[0] == body[0][0] - 1 and is_comment(row[1][0])]
    if (
        above
        and len(names := layout.header_names(above[0][1], width)) == width
        and any(map(is_number, body[0][1]))
    ):
        body.insert(0, (above[0][0], names))  # as numpy.savetxt writes a header
    elif len(body[0][1]) == width - 1:
        body[0] = (body[0][0], layout.header_names(body[0][1], width))
    layout.note_skipped(rows, {number for number, _ in body}, notes)
    width = max(width, len(body[0][1]))
    for number, cells in body:
        if any(cells[width:]):
            raise ValueError(
                f"Row {number} has {len(cells)} cells where others have {width}. Mend it, or set delimiter=."
            )
    padded = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    table = pd.DataFrame(padded, [number for number, _ in body], dtype=object)
    used = np.flatnonzero((table != "").any())
    return table[used].set_axis(range(len(used)), axis=1)
