"""Find the table among a file's rows: its header and its data."""

import re
from collections import Counter
from collections.abc import Container

import numpy as np
import pandas as pd

from hebbtorch._messages import listing
from hebbtorch.reading.axes import TIME_NAME
from hebbtorch.reading.cells import is_clock, is_comment, is_number, looks_like_data, to_numbers

Row = tuple[int, list[str]]  # its number in the file, from 1, and its cells
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum|summe|gesamt|mean|average|median|std|sd|min|max):?", re.IGNORECASE
)


def _count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def table_of(
    lines: list[list[str]], header: int | None, transpose: bool, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The data cells, indexed by their rows in the file, and the header's names ("" where there is none).

    `header` is the row of the names, from 1. It is 0 if there is none, and None to look for it.
    """
    rows = [(number, [cell.strip() for cell in cells]) for number, cells in enumerate(lines, 1)]
    rows = [row for row in rows if _count_filled(row[1])]
    content = [cells for _, cells in rows[:2000] if not is_comment(cells[0]) and _count_filled(cells) > 1]
    if not content:
        raise ValueError("It has no table of two or more columns. If it should, set delimiter=.")
    width = Counter(map(len, content)).most_common(1)[0][0]
    # Delimiters at the end of every line add no column.
    width = min(width, max(k + 1 for cells in content for k, cell in enumerate(cells) if cell))
    if transpose:
        kept = {
            number: cells
            for number, cells in rows
            if (2 * _count_filled(cells) > width or sum(map(is_number, cells)) > 1)
            and not is_comment(cells[0])
        }
        note_skipped(rows, kept.keys(), notes)
        wide = [
            (cells if any(cells[width:]) else cells[:width]) + [""] * (width - len(cells))
            for cells in kept.values()
        ]
        if len({len(cells) for cells in wide}) > 1:
            raise ValueError("Its rows differ in length, so it cannot be transposed. Mend the longest row.")
        return table_of([list(column) for column in zip(*wide, strict=True)], header, False, notes)

    if header is None:
        start = _first_data_row(rows, width)
        headings = _header_rows(rows[:start], width)
        if headings and headings[0][1][0] and all(map(is_number, headings[0][1])):
            notes.append(
                f"Took the numbers in row {headings[0][0]} as names. If they are a sample, set header=0."
            )
    else:
        start = sum(number <= header for number, _ in rows)
        headings = [row for row in rows if row[0] == header]
    body = [row for row in rows[start:] if not is_comment(row[1][0])]
    while body and _is_footer(body):
        body.pop()
    if not body:
        raise ValueError("It has no rows of numbers. Check the file, or set delimiter= or header=.")
    note_skipped(rows, {number for number, _ in [*headings, *body]}, notes)
    if empty := sorted(set(range(body[0][0], body[-1][0])) - {number for number, _ in rows}):
        notes.append(f"Skipped as empty: {listing('row', empty)}.")

    names = header_names(headings[0][1], width) if headings else []
    if len(headings) > 1:
        names = _joined_names(headings, width)
        notes.append(f"Joined the names in {listing('row', [number for number, _ in headings])}.")
    used = max(width, *(len(cells) for _, cells in body if any(cells[width:])), 0)
    if unfilled := [repr(name) for name in names[used:] if name]:
        notes.append(f"Skipped as empty: {listing('column', unfilled)}.")
    names = names[:used]
    width = max(width, len(names))
    for number, cells in body:
        if any(cells[width:]):
            raise ValueError(
                f"Row {number} has {len(cells)} cells where others have {width}. Mend it, or set delimiter=."
            )
    padded = [cells[:width] + [""] * (width - len(cells)) for _, cells in body]
    names += [""] * (width - len(names))
    return pd.DataFrame(padded, [number for number, _ in body], dtype=object), names


def note_skipped(rows: list[Row], used: Container[int], notes: list[str]) -> None:
    """Add a note that lists the `rows` whose numbers are not among the `used` ones."""
    if skipped := [number for number, _ in rows if number not in used]:
        notes.append(f"Skipped as titles, comments or totals: {listing('row', skipped)}.")


def _is_footer(body: list[Row]) -> bool:
    """Whether the last row is a remark, or a summary of those above it."""
    cells, above = body[-1][1], [row for _, row in body[:-1] if not _SUMMARY.fullmatch(row[0])]
    if not (looks_like_data(cells[0]) or any(map(is_number, cells[1:]))):
        return True
    if not _SUMMARY.fullmatch(cells[0]) or not above:
        return False
    # Under times or numbers, a word such as "Max" must mark a summary. Among names it may be one more name,
    # so the row's numbers must confirm it.
    if all(looks_like_data(row[0]) for row in above[-20:]):
        return True
    return sum(row[0] == cells[0] for _, row in body) == 1 and _sums_up(cells, above)


def _sums_up(cells: list[str], above: list[list[str]]) -> bool:
    """Whether a row is about the sum, mean, median, deviation, minimum or maximum of those `above` it."""
    columns = [k for k in range(1, min(len(cells), 20)) if is_number(cells[k])]
    flat = pd.Series(
        [row[k] if k < len(row) else "" for row in (*above, cells) for k in columns], dtype=object
    )
    for mark in ".,":
        numbers = to_numbers(flat, mark).reshape(len(above) + 1, len(columns))
        rest, last = pd.DataFrame(numbers[:-1]), numbers[-1]
        statistics = (
            rest.sum(),
            rest.mean(),
            rest.median(),
            rest.std(),
            rest.std(ddof=0),
            rest.min(),
            rest.max(),
        )
        if any(
            np.allclose(last, each, rtol=0.01, atol=0.02 * rest.abs().mean().to_numpy())
            for each in statistics
        ):
            return True
    return False


def _mostly_numbers(cells: list[str], width: int, share: float) -> bool:
    """Whether a row has a number, and that `share` of a full row's cells look like data."""
    sample = cells[:200]
    return any(map(is_number, sample)) and sum(map(looks_like_data, sample)) >= share * min(width, 200)


def _first_data_row(rows: list[Row], width: int) -> int:
    """The index in `rows` at which the data begin, or their count if there are none."""

    def data_rows(share: float) -> list[int]:
        full = ((index, cells) for index, (_, cells) in enumerate(rows[:500]) if len(cells) >= width - 1)
        return [
            index
            for index, cells in full
            if not is_comment(cells[0]) and _mostly_numbers(cells, width, share)
        ]

    candidates = data_rows(0.5) or data_rows(0)  # most columns may be text
    if not candidates:
        return len(rows)
    # Lines such as "Sampling rate,250" look like data, but a full row of names follows them.
    names = (
        index
        for index, (_, cells) in enumerate(rows[:500])
        if _count_filled(cells) >= max(2, width - 1) and not any(map(looks_like_data, filter(None, cells)))
    )
    header = next(names, 0)
    if all(not looks_like_data(rows[index][1][0]) for index in candidates if index < header):
        candidates = [index for index in candidates if index >= header] or candidates
    first = candidates[0]
    named = any(
        _count_filled(cells) >= max(2, width - 1) and not is_comment(cells[0]) for _, cells in rows[:first]
    )
    below = [cells for _, cells in rows[first + 1 : first + 20]]
    return first + 1 if not named and _numbers_as_names(rows[first][1], below) else first


def _numbers_as_names(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row of numbers is a header, such as pandas' 0,1,2 or a spectrometer's time,400,410."""
    if not is_number(cells[0]) and not is_clock(cells[0]) and len(below) > 2:
        first = [row[0] for row in below]
        counter = (
            all(cell.isdigit() for cell in first) and (np.diff([float(cell) for cell in first]) == 1).all()
        )
        if counter or all(map(is_clock, first)) or TIME_NAME.fullmatch(cells[0]):
            return True
    counted = [cell for cell in cells if cell]
    counting = any(counted == [str(start + k) for k in range(len(counted))] for start in (0, 1))
    if (
        not counting
        or not cells[0]
        or not all(cell.lstrip("-").isdigit() for row in below for cell in row[1:])
    ):
        return counting
    # Among whole numbers, a short run such as 1,2,3 may well be a sample.
    return len(counted) >= (3 if counted[0] == "0" else 6) and cells not in below


def header_names(cells: list[str], width: int) -> list[str]:
    """The names in a header row, lined up with the `width` columns of the data."""
    if is_comment(cells[0]):  # as numpy.savetxt writes a header
        first = cells[0].lstrip("#%/ ")
        cells = [first, *cells[1:]] if first else cells[1:] if len(cells) > width else cells
    cells = cells[:width] if not any(cells[width:]) else cells
    return ["", *cells] if len(cells) == width - 1 else cells  # R leaves out the name of the row labels


def _header_rows(above: list[Row], width: int) -> list[Row]:
    """The likeliest row of names, or several if only together they tell the columns apart."""
    fitting = [
        row
        for row in above
        if len(header_names(row[1], width)) in (width, width + 1)
        and _count_filled(row[1]) >= max(2, 0.6 * width)
    ]

    def plausibility(row: Row) -> tuple[bool, bool, bool, bool, int]:
        """A key that prefers no comment, no row of units, the right width, distinct names, and a late row."""
        names = [name for name in row[1] if name]
        units = all(re.fullmatch(r"[\[(].*[\])]", name) for name in names)
        exact = len(header_names(row[1], width)) == width
        return not is_comment(row[1][0]), not units, exact, len(set(names)) == len(names), row[0]

    if not fitting:
        return []
    best = max(fitting, key=plausibility)
    if not plausibility(best)[3]:
        beside = [
            row
            for row in above
            if abs(row[0] - best[0]) <= 2 and _count_filled(row[1]) > 1 and len(row[1]) <= width + 1
        ]
        stack = [row for row in beside if plausibility(row)[:2] == (True, True)]
        if len(stack) > 1 and len(set(_joined_names(stack, width))) == width:
            return stack
    return [best]


def _joined_names(rows: list[Row], width: int) -> list[str]:
    """Join a header of several rows into one name for each column.

    A blank above the last row repeats the cell to its left, as merged cells are saved that way.
    """
    levels = [(cells + [""] * width)[:width] for _, cells in rows]
    spread = [
        pd.Series([cell or None for cell in level]).ffill().fillna("").tolist() for level in levels[:-1]
    ]
    return [" ".join(filter(None, parts)) for parts in zip(*spread, levels[-1], strict=True)]
