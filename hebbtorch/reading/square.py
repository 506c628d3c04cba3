"""A square table of weights, with or without the neurons' names along its top and its side."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from hebbtorch.reading.cells import is_number
from hebbtorch.reading.records import Records


def _split(records: Records) -> tuple[Records, list[str] | None, list[str] | None]:
    """The weights, the rows' labels (the side) or None, and the columns' labels (the top) or None."""
    first, side = records.cells.iloc[0].tolist(), records.cells[0].tolist()
    # Labels may be numbers, and then the corner is blank or a word, and the same labels run along both edges.
    has_corner = not is_number(first[0]) and (
        sorted(first[1:]) == sorted(side[1:]) or (not first[0] and all(first[1:] + side[1:]))
    )
    is_counted = len(side) == len(first) + 1 and first in (
        [str(k + start) for k in range(len(first))] for start in (0, 1)
    )
    if has_corner or is_counted:
        records = records.with_header()
    side, (count, width) = records.cells[0].tolist(), records.cells.shape
    has_side = any(cell and not is_number(cell) for cell in side) or (
        bool(records.names) and not records.names[0]
    )
    if has_side and all(is_number(cell) for cell in side[:2]) and count == width:
        has_side = False  # a stray word among the weights
    if has_side or (width == count + 1 and records.names):
        return replace(records, cells=records.cells.drop(columns=0)), side, records.names[1:] or None
    return records, None, records.names or None


def _bare_matrix(records: Records) -> Records | None:
    """The whole table as weights if it is square and its first row is mostly fractions, and otherwise None.

    A word in its first row or column is then reported as a bad cell, and is not taken for a label.
    """
    top = records.names or records.cells.iloc[0].tolist()
    fractions = sum(is_number(cell) and not cell.lstrip("+-").isdigit() for cell in top)
    if len(records.cells) + bool(records.names) != len(top) or 2 * fractions <= len(top) or not all(top[1:]):
        return None
    if not records.names:
        return None if sorted(top[1:]) == sorted(records.cells[0].tolist()[1:]) else records
    first = pd.DataFrame([top], [records.cells.index[0] - 1], dtype=object)
    is_labelled = sorted(top[1:]) == sorted(records.cells[0].tolist())
    return None if is_labelled else replace(records, cells=pd.concat([first, records.cells]), names=[])


def fits(records: Records) -> bool:
    """Whether the table is square without its labels, and has numbers in its first column of weights."""
    if not len(records.cells):
        return False
    cells = _split(records)[0].cells
    return cells.shape[0] == cells.shape[1] > 0 and all(
        is_number(cell) for cell in cells.iloc[:20, 0] if cell
    )


def matrix_of(records: Records, notes: list[str]) -> tuple[np.ndarray, list[str] | None]:
    """The matrix as it stands in the file, and the neurons' names."""
    if not len(records.cells):
        raise ValueError("It has no rows. Save a square matrix, or a list of edges.")
    weights, side, top = (bare, None, None) if (bare := _bare_matrix(records)) else _split(records)
    if side is not None and top is not None:
        _require_same_labels(side, top)
    if (shape := weights.cells.shape)[0] != shape[1]:
        raise ValueError(
            f"Its weights have shape {shape}, which is not square. If it is a list of edges, set columns= to its source, "
            "target and weight. A row of totals or of units, or decimal commas between commas, would also do this."
        )
    names, blank = side or top, weights.cells == ""
    if repeated := [name for name, count in Counter(names or ()).items() if count > 1]:
        raise ValueError(f"The label {repeated[0]!r} stands for more than one neuron. Give each its own.")
    if count := int(blank.to_numpy().sum()):
        notes.append(f"Took the empty cells as 0: {count:,} of {blank.size:,}.")
    matrix = replace(weights, cells=weights.cells.mask(blank, "0")).numbers(list(weights.cells))
    if side is not None and top is not None and side != top:
        places = {name: column for column, name in enumerate(top)}
        matrix = matrix[:, [places[name] for name in side]]
        notes.append("The columns were in another order than the rows, and were put in that of the rows.")
    return matrix, names


def _require_same_labels(side: list[str], top: list[str]) -> None:
    lacking = {"rows": Counter(side) - Counter(top), "columns": Counter(top) - Counter(side)}
    if differences := [
        f"only the {edge} have {', '.join(map(repr, list(labels)[:4]))}{' and others' if len(labels) > 4 else ''}"
        for edge, labels in lacking.items()
        if labels
    ]:
        raise ValueError(
            f"The labels of its {len(side)} rows and {len(top)} columns differ: {', and '.join(differences)}. "
            "Give a square table the same neurons along both edges."
        )
