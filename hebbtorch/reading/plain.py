"""The fast path for text that is nothing but numbers below its header, through pandas' parser."""

import io
import itertools

import numpy as np
import pandas as pd

from hebbtorch.reading import layout, text
from hebbtorch.reading.cells import decimal_mark
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table

_HEAD = 30  # lines, in which the header is looked for as in any other table
_NARROW = 40  # columns, from which the decimal mark is told
# Before 3.1, pandas may be off in the last digits unless it is asked not to be.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def plain_table(
    content: str, delimiter: str, header: int | None, decimal: str | None, notes: list[str]
) -> Table | None:
    """The table, or None if any cell or row needs the careful reader, or if the file is too short to gain."""
    file, header_notes = io.BytesIO(raw := content.encode()), list[str]()
    lines, end = list(itertools.islice(file, _HEAD)), len(raw)
    while raw.endswith(b"\n", 0, end):
        end -= 1
    if file.tell() >= end:
        return None
    try:
        head, names = layout.table_of(
            text.split_cells(b"".join(lines).decode(), delimiter), header, False, header_notes
        )
        mark = decimal_mark(head.iloc[:5, :_NARROW], decimal, point_is_usual=delimiter != ";")
        first = head.index[0]
        start = file.seek(sum(map(len, lines[: first - 1])))
        # Here a point may separate thousands, which pandas would misread.
        may_group = mark == "," or (delimiter == ";" and b"." not in lines[first - 1])
        if mark == delimiter or (may_group and raw.find(b".", start) >= 0):
            return None
        rows = raw.count(b"\n", start, end) + 1
        values = pd.read_csv(
            file,
            nrows=rows,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=float,
            decimal=mark,
            na_filter=False,
            skip_blank_lines=False,
            **_EXACT,
        ).to_numpy()
        values = np.require(values, requirements="W")  # pandas may hand out a view that is read-only
    except ValueError:
        return None
    if values.shape != (rows, len(names)) or not np.isfinite(values).all():
        return None
    check_size(values.size)
    return Table(
        values,
        names,
        first + np.arange(len(values)),
        np.arange(1, len(names) + 1),
        False,
        notes + header_notes,
    )
