"""Text that is nothing but numbers below its header, through pandas' parser."""

import io

import numpy as np
import pandas as pd

from hebbtorch.reading import layout, text
from hebbtorch.reading.cells import decimal_mark
from hebbtorch.reading.table import Table

_HEAD = 30  # lines, in which the header is looked for as in any other table
_NARROW = 40  # columns, which show the decimal mark
# Before 3.1, pandas may be off in the last digits unless it is asked not to be.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def plain_table(
    content: str, delimiter: str, header: int | None, decimal: str | None, notes: list[str]
) -> Table | None:
    """None wherever a cell or a row needs a closer look, and for a file too short to gain."""
    lines, said = content.split("\n", _HEAD), list[str]()
    if len(lines) <= _HEAD or not lines[-1]:
        return None
    try:
        head, names = layout.table_of(
            text.split_cells("\n".join(lines[:_HEAD]), delimiter), header, False, said
        )
        some, first = head.iloc[:5, :_NARROW], head.index[0]
        mark = decimal_mark(some, decimal, point_is_usual=delimiter != ";")
        body = "\n".join(lines[first - 1 :]).rstrip("\n").encode()
        may_group = mark == "," or (
            delimiter == ";" and "." not in lines[first - 1]
        )  # a point may separate thousands
        if mark == delimiter or (may_group and b"." in body):
            return None
        values = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=float,
            decimal=mark,
            na_filter=False,
            skip_blank_lines=False,
            **_EXACT,
        ).to_numpy(copy=True)
    except ValueError:
        return None
    if values.shape != (body.count(b"\n") + 1, len(names)) or not np.isfinite(values).all():
        return None
    return Table(
        values, names, first + np.arange(len(values)), np.arange(1, len(names) + 1), False, notes + said
    )
