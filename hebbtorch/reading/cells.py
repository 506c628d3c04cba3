"""Tell whether a cell of a text table is a number, a date, missing or a comment, and parse the numbers."""

import functools
import re

import numpy as np
import pandas as pd

MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "null",
    "none",
    "nat",
    "#n/a",
    "<na>",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
}
_DECORATION = r"[$€£¥%]|(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))"  # units, and spaces between thousands
_MONTH = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
_CLOCK = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}(?![\d.,])|\d:\d\d|^\d{{4}}[-/ ]?[QWM]\d|^\d{{4}}[-/]\d\d?$|{_MONTH}.*\d|\d.*{_MONTH}",
    re.IGNORECASE,
)
_TRUTH = {"true": "1", "false": "0", "wahr": "1", "falsch": "0"}
_MARK_NAMES = {"point": ".", "comma": ",", ".": ".", ",": ","}


def _number_pattern(decimal: str) -> str:
    """The regular expression for a number with that decimal mark, and the other mark between thousands."""
    mark, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}|[0-9]+)"
    return rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?"


_ANY_NUMBER = re.compile(f"{_number_pattern('.')}|{_number_pattern(',')}")


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(_undecorated(cell)))


def is_clock(cell: str) -> bool:
    """Whether it is a date or a time of day."""
    return not is_number(cell) and bool(_CLOCK.search(cell))


def looks_like_data(cell: str) -> bool:
    """Whether a cell is a number, a date or missing, and so is not a name."""
    cell = cell.strip()
    return cell.lower() in MISSING or is_number(cell) or (len(cell) < 36 and is_clock(cell))


def is_comment(text: str) -> bool:
    spreadsheet_error = re.match(r"\s*#(N/A|[A-Z/0]+[!?])", text)
    return text.lstrip().startswith(("#", "%", "//")) and not spreadsheet_error


def _undecorated(cell: str) -> str:
    """The cell without currency, percent signs and spaces between thousands. Truth values become 1 and 0."""
    cell = re.sub(_DECORATION, "", cell).strip().replace("−", "-")
    cell = _TRUTH.get(cell.lower(), cell)
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell  # as accountants write


def to_numbers(cells: pd.Series, decimal: str) -> np.ndarray:
    """The cells as floats, with NaN for any that is not a number."""
    valid = cells.str.fullmatch(_number_pattern(decimal))
    if not valid.all():
        cells = cells.where(valid, cells[~valid].map(functools.cache(_undecorated)))
        valid = cells.str.fullmatch(_number_pattern(decimal))
    plain = cells.where(valid, "nan").str.translate(
        {ord(","): None} if decimal == "." else {ord("."): None, ord(","): "."}
    )
    return np.array(plain.tolist(), float)


def decimal_mark(cells: pd.DataFrame, given: str | None, *, point_is_usual: bool) -> str:
    """The decimal mark: the `given` one, or else that under which more cells are numbers.

    A cell such as 1,234 can be read both ways, and so can 1.234 unless `point_is_usual`. If only such cells
    could decide, the user is asked.
    """
    if given is not None:
        if given not in _MARK_NAMES:
            raise ValueError(f"decimal={given!r} is unknown. Choose from: point, comma.")
        return _MARK_NAMES[given]
    for part in (cells.head(max(2, 20_000 // cells.shape[1])), cells):  # the first rows nearly always decide
        flat = pd.Series(part.to_numpy().ravel(), dtype=object)
        point, comma = to_numbers(flat, "."), to_numbers(flat, ",")
        if margin := int(np.isfinite(point).sum() - np.isfinite(comma).sum()):
            return "." if margin > 0 else ","
    doubtful = flat[np.isfinite(point) & np.isfinite(comma) & (point != comma)]
    if len(doubtful) and (not point_is_usual or doubtful.str.contains(",").any()):
        row = cells.index[doubtful.index[0] // cells.shape[1]]
        raise ValueError(
            f"In row {row}, the mark in {doubtful.iloc[0]!r} may be a decimal or may separate thousands. "
            "Set decimal=point or decimal=comma."
        )
    return "."
