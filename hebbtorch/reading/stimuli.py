"""Read a stimulus: a row for each time, and a column for each neuron or one for all."""

import contextlib
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hebbtorch.reading import axes, sources, table, text
from hebbtorch.reading.cells import is_comment
from hebbtorch.reading.limits import check_size

_SECONDS = re.compile(r"(t|times?)([ _]*[(\[]?s(ec(onds?)?)?[)\]]?)?|sec(onds?)?", re.IGNORECASE)


class Rows(NamedTuple):
    """`times` come from a column named like `time` or `t (s)`. `notes` lists what was left out."""

    values: np.ndarray
    times: np.ndarray | None
    notes: list[str]


def read_rows(file: Path, neurons: int) -> Rows:
    """Unlike a recording's, these channels may be constant or a ramp, so a width that fits is taken whole."""
    found = _single_column(file) or sources.load(file, sources.Options())
    if found.boxed:
        raise ValueError("It has trials. Save one table, with a row for each time.")
    clock = next((k for k, name in enumerate(found.names) if _SECONDS.fullmatch(name)), None)
    times = None if clock is None else found.numbers([clock])[:, 0]
    channels = [k for k in range(len(found.names)) if k != clock]
    if len(channels) not in (1, neurons) or any(found.names):
        fits = len(channels) in (1, neurons)
        counting = [k for k in channels if _is_axis(found, k, first=k == 0 and not fits)]
        if counting:
            found.notes.append(f"Left out as time or index: {'; '.join(map(found.label, counting))}.")
        channels = [k for k in channels if k not in counting]
    if len(channels) not in (1, neurons):
        turned = " It may need transposing." * (len(found.values) == neurons)
        raise ValueError(
            f"It has {len(channels)} columns of input, but the network has {neurons} neurons. "
            f"Give a column for each, or one for all.{turned} {' '.join(found.notes)}".strip()
        )
    return Rows(found.numbers(channels), times, found.notes)


def _single_column(file: Path) -> table.Table | None:
    """Text with one plain number on each line, perhaps under a name. No recording looks like that."""
    if file.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat"):
        return None
    check_size(0, file.stat().st_size)
    with contextlib.suppress(ValueError, csv.Error):
        lines = ("|".join(cells).strip() for cells in text.open_text(file, None, "|", [])[0])
        rows = [(number, line) for number, line in enumerate(lines, 1) if not is_comment(line)]
        while rows and not rows[-1][1]:
            rows.pop()
        name = (
            rows.pop(0)[1]
            if rows and re.fullmatch(r"(?!nan$|inf$)[^\W\d].*", rows[0][1], re.IGNORECASE)
            else ""
        )
        numbers, cells = zip(*rows, strict=True)
        values = np.array([[float(cell or "nan")] for cell in cells])
        return table.Table(values, [name], np.array(numbers), np.array([1]), False, [])
    return None


def _is_axis(found: table.Table, column: int, *, first: bool) -> bool:
    unnamed_index = column == 0 and not found.names[0] and any(found.names)
    return unnamed_index or axes.numeric_axis(found.values[:, column], found.names[column], first)
