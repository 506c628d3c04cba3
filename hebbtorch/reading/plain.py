"""Text that is nothing but numbers below its header, through NumPy's parser."""

import numpy as np

from hebbtorch.reading import layout, text
from hebbtorch.reading.cells import decimal_mark
from hebbtorch.reading.table import Table

_HEAD = 30  # lines, in which the header is looked for as in any other table
_NARROW = 40  # columns, which show the decimal mark


def plain_table(
    content: str, delimiter: str, header: int | None, decimal: str | None, notes: list[str]
) -> Table | None:
    """None wherever a cell or a row needs a closer look, and for a file too short to gain."""
    lines, said = content.rstrip("\n").split("\n"), list[str]()
    if len(lines) <= _HEAD:
        return None
    try:
        head, names = layout.table_of(
            text.split_cells("\n".join(lines[:_HEAD]), delimiter), header, False, said
        )
        mark = decimal_mark(head.iloc[:5, :_NARROW], decimal, point_is_usual=delimiter != ";")
        body = lines[head.index[0] - 1 :]
        may_group = mark == "," or (delimiter == ";" and "." not in body[0])  # a point may separate thousands
        if may_group and any("." in line for line in body):
            return None
        if mark == "," and delimiter != ",":
            body = [line.replace(",", ".") for line in body]
        values = np.loadtxt(
            body, delimiter=None if delimiter == " " else delimiter, comments=None, quotechar='"', ndmin=2
        )
    except ValueError:
        return None
    if values.shape != (len(body), len(names)) or not np.isfinite(values).all():
        return None
    return Table(
        values, names, head.index[0] + np.arange(len(body)), np.arange(1, len(names) + 1), False, notes + said
    )
