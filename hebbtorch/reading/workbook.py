"""Excel workbooks, as rows of text cells."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from hebbtorch.reading.cells import decimal_mark, is_number
from hebbtorch.reading.limits import check_size


def open_workbook(
    path: Path, wanted: str | None, decimal: str | None, notes: list[str]
) -> tuple[list[list[str]], str]:
    """The rows of one sheet as text, and the decimal mark that all their numbers are written with.

    Numbers that the sheet stores as text decide that mark, and true numbers are then written to match.
    """
    with _opened(path, values=True) as book:
        name = _choose_sheet(book, wanted, notes)
        rows = list(_rows(book[name]))
    with _opened(path, values=False) as book:
        _require_stored_values(rows, book[name])
    typed = {
        number: [cell.strip() for cell in row if isinstance(cell, str) and is_number(cell)]
        for number, row in enumerate(rows, 1)
    }
    texts = pd.DataFrame.from_dict(
        {number: row for number, row in typed.items() if row}, "index", dtype=object
    )
    mark = decimal_mark(texts.fillna(""), decimal, point_is_usual=False) if texts.size else "."

    def as_text(cell: Any) -> str:
        if isinstance(cell, int | float):
            return repr(cell + 0).removesuffix(".0").replace(".", mark)
        return "" if cell is None else str(cell)

    width = max(map(len, rows), default=0)
    check_size(width * len(rows))
    return [[*map(as_text, row), *[""] * (width - len(row))] for row in rows], mark


@contextlib.contextmanager
def _opened(path: Path, *, values: bool) -> Iterator[Any]:
    """The workbook, in which a formula shows its stored value if `values`, and otherwise its own text."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles
        yield openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # what a sheet says of its own size is often wrong
    total = 0
    for row in sheet.iter_rows(values_only=True):
        total += max(len(row), 1)
        check_size(total)
        yield tuple(row[: max((k + 1 for k, cell in enumerate(row) if cell is not None), default=0)])


def _choose_sheet(book: Any, wanted: str | None, notes: list[str]) -> str:
    """The name of the `wanted` sheet, or else of the only one that holds numbers."""

    def holds_numbers(sheet: Any) -> bool:
        return (
            sum(sum(is_number(str(cell)) for cell in row) > 1 for row in itertools.islice(_rows(sheet), 100))
            > 1
        )

    names = [sheet.title for sheet in book.worksheets]
    filled = [name for name in names if len(names) == 1 or holds_numbers(book[name])]
    if wanted not in names and (wanted is not None or len(filled) != 1):
        problem = f"{len(filled)} sheets that could be meant" if wanted is None else f"no sheet {wanted!r}"
        raise ValueError(f"It has {problem}. Set variable= to one of: {', '.join(filled or names)}.")
    name = wanted or filled[0]
    if len(names) > 1:
        notes.append(
            f"Read the sheet {name!r}, and left out {', '.join(repr(each) for each in names if each != name)}."
        )
    return name


def _require_stored_values(rows: list[tuple[Any, ...]], formulas: Any) -> None:
    """Refuse a sheet whose formulas were never computed, as when a program other than Excel wrote them."""
    missing, stored = list[tuple[int, int]](), 0
    for number, (row, written) in enumerate(zip(rows, _rows(formulas), strict=False), 1):
        for column, (value, cell) in enumerate(itertools.zip_longest(row, written), 1):
            if hasattr(cell, "ref") or (isinstance(cell, str) and cell.startswith("=") and cell != value):
                if value is None and len(missing) < 2:
                    missing.append((number, column))
                stored += value is not None
    # If other formulas have values, an empty result is a true one. Formulas in a last row without numbers are
    # totals, which are skipped anyway.
    if (
        missing
        and not stored
        and any(
            any(isinstance(cell, int | float) for cell in rows[row - 1]) or row < len(rows)
            for row, _ in missing
        )
    ):
        raise ValueError(
            f"Row {missing[0][0]}, column {missing[0][1]} holds a formula with no stored value. "
            "Open the workbook in Excel or LibreOffice and save it, which computes them."
        )
