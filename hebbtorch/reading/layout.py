"""Find the table among a file's rows: its header, its data, and the columns that only count time."""

import re
import warnings
from collections import Counter
from collections.abc import Container

import numpy as np
import pandas as pd

from hebbtorch.reading.cells import MISSING, is_clock, is_comment, is_number, looks_like_data

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells

_TIME_NAME = re.compile(
    r"(t|n|no|nr|#|id|idx|index|row|time|times|timestamp|date|datetime|day|month|year|sample|samples|frame|step|tr|"
    r"volume|s|ms|sec|secs|seconds|zeit|datum|temps|tiempo|fecha|unnamed: 0)(\W.*|_.*)?",
    re.IGNORECASE,
)
_CALENDAR = ("year", "month", "week", "day", "hour", "minute", "second")


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def table_of(
    lines: list[list[str]], header: int | None, transpose: bool, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The data cells, indexed by their rows in the file, and the header's names ("" where there is none)."""
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(lines, 1)]
    rows = [row for row in rows if _filled(row[1])]
    content = [cells for _, cells in rows[:2000] if not is_comment(cells[0]) and _filled(cells) > 1]
    if not content:
        raise ValueError("It has no table of two or more columns. If it should, set delimiter=.")
    width = Counter(map(len, content)).most_common(1)[0][0]
    width = min(
        width, max(k + 1 for cells in content for k, cell in enumerate(cells) if cell)
    )  # trailing delimiters
    if transpose:
        kept = {
            number: cells
            for number, cells in rows
            if (2 * _filled(cells) > width or sum(map(is_number, cells)) > 1) and not is_comment(cells[0])
        }
        _note_skipped(rows, kept.keys(), notes)
        wide = [
            (cells if any(cells[width:]) else cells[:width]) + [""] * (width - len(cells))
            for cells in kept.values()
        ]
        if len({len(cells) for cells in wide}) > 1:
            raise ValueError("Its rows differ in length, so it cannot be transposed. Mend the longest row.")
        return table_of([list(column) for column in zip(*wide, strict=True)], header, False, notes)

    if header is None:
        start = _first_data_row(rows, width)
        heading = _header_row(rows[:start], width)
    else:
        start = sum(number <= header for number, _ in rows)
        heading = next((row for row in rows if row[0] == header), None)
    body = [row for row in rows[start:] if not is_comment(row[1][0])]
    while body and _is_footer(body[-1][1]):
        body.pop()
    if not body:
        raise ValueError("It has no rows of numbers. Check the file, or set delimiter= or header=.")
    _note_skipped(rows, {number for number, _ in body} | {heading[0] if heading else 0}, notes)
    if empty := sorted(set(range(body[0][0], body[-1][0])) - {number for number, _ in rows}):
        notes.append(f"Skipped as empty: {listing('row', empty)}.")

    names = _names(heading[1], width) if heading else []
    width = max(width, len(names))
    for number, cells in body:
        if any(cells[width:]):
            raise ValueError(
                f"Row {number} has {len(cells)} cells where others have {width}. Mend it, or set delimiter=."
            )
    padded = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    names += [""] * (width - len(names))
    return pd.DataFrame(padded, [number for number, _ in body], dtype=object), names


def _note_skipped(rows: list[Row], used: Container[int], notes: list[str]) -> None:
    if skipped := [number for number, _ in rows if number not in used]:
        notes.append(f"Skipped as titles, comments or totals: {listing('row', skipped)}.")


def listing(noun: str, items: list[int] | list[str]) -> str:
    shown = ", ".join(map(str, items[:5])) + (f" and {len(items) - 5} more" if len(items) > 5 else "")
    return f"{noun}{'s' * (len(items) > 1)} {shown}"


def _is_footer(cells: list[str]) -> bool:
    summary = re.fullmatch(
        r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|std|sd|min|max):?", cells[0].lower()
    )
    return bool(summary) or not (looks_like_data(cells[0]) or any(map(is_number, cells[1:])))


def _mostly_numbers(cells: list[str], width: int) -> bool:
    sample = cells[:200]
    return any(map(is_number, sample)) and 2 * sum(map(looks_like_data, sample)) >= min(width, 200)


def _first_data_row(rows: list[Row], width: int) -> int:
    def is_data(cells: list[str]) -> bool:
        return not is_comment(cells[0]) and len(cells) >= width - 1 and _mostly_numbers(cells, width)

    candidates = [index for index, (_, cells) in enumerate(rows[:500]) if is_data(cells)]
    if not candidates:
        return len(rows)
    # Lines such as "Sampling rate,250" look like data, but a full row of names follows them.
    names = (
        index
        for index, (_, cells) in enumerate(rows[:500])
        if _filled(cells) >= max(2, width - 1) and not any(map(looks_like_data, filter(None, cells)))
    )
    header = next(names, 0)
    if all(not looks_like_data(rows[index][1][0]) for index in candidates if index < header):
        candidates = [index for index in candidates if index >= header] or candidates
    first = candidates[0]
    named = any(_filled(cells) >= max(2, width - 1) and not is_comment(cells[0]) for _, cells in rows[:first])
    return first + (
        not named and _numbers_as_names(rows[first][1], [cells for _, cells in rows[first + 1 : first + 20]])
    )


def _numbers_as_names(cells: list[str], below: list[list[str]]) -> bool:
    """Headers such as pandas' 0,1,2 or time,400,410."""
    if not is_number(cells[0]) and not is_clock(cells[0]) and len(below) > 2:
        first = [row[0] for row in below]
        counter = (
            all(cell.isdigit() for cell in first) and (np.diff([float(cell) for cell in first]) == 1).all()
        )
        if counter or all(map(is_clock, first)) or _TIME_NAME.fullmatch(cells[0]):
            return True
    counted = [cell for cell in cells if cell]
    counting = any(counted == [str(start + k) for k in range(len(counted))] for start in (0, 1))
    return counting and (
        not cells[0] or not all(cell.lstrip("-").isdigit() for row in below for cell in row[1:])
    )


def _names(cells: list[str], width: int) -> list[str]:
    if is_comment(cells[0]):  # as numpy.savetxt writes a header
        first = cells[0].lstrip("#%/ ")
        cells = [first, *cells[1:]] if first else cells[1:] if len(cells) > width else cells
    cells = cells[:width] if not any(cells[width:]) else cells
    return ["", *cells] if len(cells) == width - 1 else cells  # R leaves out the name of the row labels


def _header_row(above: list[Row], width: int) -> Row | None:
    fitting = [
        row for row in above if len(_names(row[1], width)) == width and _filled(row[1]) >= max(2, 0.6 * width)
    ]

    def plausibility(row: Row) -> tuple[bool, bool, bool, int]:
        names = [name for name in row[1] if name]
        units = all(re.fullmatch(r"[\[(].*[\])]", name) for name in names)
        return not is_comment(row[1][0]), not units, len(set(names)) == len(names), row[0]

    return max(fitting, key=plausibility, default=None)


def text_axis(cells: pd.Series, first: bool) -> bool:
    """Whether a column of text holds dates, times, or the rows' labels."""
    sample = [cell for cell in cells.head(50) if cell.lower() not in MISSING]
    if not sample:
        return False
    labels = first and not any(map(is_number, sample)) and len(set(sample)) == len(sample) > 1
    return labels or sum(map(is_clock, sample)) > 0.8 * len(sample)


def numeric_axis(values: np.ndarray, name: str, first: bool) -> bool:
    """Whether a column of numbers counts time: it says so and runs one way, or it comes first and never pauses."""
    steps = np.diff(values[np.isfinite(values)])
    if name.lower() in _CALENDAR and (values[np.isfinite(values)] % 1 == 0).all():
        return True
    if not steps.any():
        return False
    if name.lower() in ("time", "timestamp", "date", "index"):
        return True
    one_way, strictly = max((steps >= 0).mean(), (steps <= 0).mean()) == 1, abs(np.sign(steps).mean()) == 1
    even = len(steps) > 3 and np.ptp(steps) < 1e-6 * abs(steps[0])
    return bool(one_way and name and _TIME_NAME.fullmatch(name)) or bool(
        first and strictly and (even or (not name and len(steps) >= 20))
    )


def runs_backward(axis: pd.Series | np.ndarray) -> bool:
    """Whether time falls down the rows. Dates count only if no way of reading them makes it rise."""
    if isinstance(axis, np.ndarray):
        steps = np.diff(axis[np.isfinite(axis)])
        return bool(steps.any() and (steps <= 0).all())
    if not is_clock(axis.iloc[0]):
        return False
    with warnings.catch_warnings(action="ignore"):
        readings = [
            pd.to_datetime(axis.head(2000), dayfirst=first, errors="coerce", utc=True)
            for first in (False, True)
        ]
    whole = [times for times in readings if times.notna().all()]
    return any(times.is_monotonic_decreasing for times in whole) and not any(
        times.is_monotonic_increasing for times in whole
    )
