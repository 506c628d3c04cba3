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

_TIME = re.compile(r"t|times?|timestamps?|zeit", re.IGNORECASE)  # with no unit, which is taken as seconds
_EVENTS = re.compile(
    r"\b(onsets?|start)(_time)?\b.*\b(durations?|offsets?|stop|end)(_time)?\b", re.IGNORECASE
)
_WITH_A_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")


class Rows(NamedTuple):
    """A stimulus as a file gave it.

    `values` is (time, column). `times`, in seconds, come from a column named like `time` or `t (ms)`, and are
    None without one. `notes` lists what was left out.
    """

    values: np.ndarray
    times: np.ndarray | None
    notes: list[str]


def read_rows(file: Path, neurons: int) -> Rows:
    """Read the input for a network of so many neurons.

    Unlike those of a recording, these channels may be constant, a step or a ramp. So no column is dropped for
    its values alone.
    """
    found = _single_column(file, neurons) or sources.load(file, sources.Options(vector_is_column=True))
    if found.has_trial_axis:
        raise ValueError("It has trials. Save one table, with a row for each time.")
    if _EVENTS.search(" ".join(found.names)):
        raise ValueError(
            "It is a table of events, with their onsets, and holds no input. Save a column `time`, and the input from each "
            "of those times on: a row where an event starts, and one where it ends."
        )
    clock = next((k for k, name in enumerate(found.names) if _tick(name)), None)
    times = None if clock is None else found.numbers([clock])[:, 0] * _tick(found.names[clock])
    channels = [k for k in range(len(found.names)) if k != clock]
    is_spare = len(channels) != neurons and len(channels) - 1 in (1, neurons)
    if len(channels) > 1 and _is_row_counter(found, channels[0], is_spare=is_spare):
        found.notes.append(f"Left out as time or index: {found.label(channels.pop(0))}.")
    if len(channels) not in (1, neurons):
        hint = " It may need transposing." if len(found.values) == neurons else ""
        raise ValueError(
            f"It has {len(channels)} columns of input, but the network has {neurons} neurons. "
            f"Give a column for each, or one for all.{hint} {' '.join(found.notes)}".strip()
        )
    return Rows(found.numbers(channels), times, found.notes)


def _tick(name: str) -> float:
    """The seconds in one unit of a time column of that name, or 0 for any other. `s` may be the stimulus."""
    if _TIME.fullmatch(name):
        return 1.0
    return 0.0 if name.lower() == "s" else axes.tick_of(name) or 0.0


def _is_row_counter(found: table.Table, column: int, *, is_spare: bool) -> bool:
    """Whether a column only numbers the rows.

    With a header, its name must say so. Without one, it must rise evenly and be one column too many
    (`is_spare`).
    """
    values, name = found.values[:, column], found.names[column]
    if any(found.names):
        return axes.is_row_number(values, name)
    steps = np.diff(values)
    return is_spare and len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-4, atol=0)


def _single_column(file: Path, neurons: int) -> table.Table | None:
    """Read text with one number on each line, perhaps under a name, or return None for any other file.

    The reader of recordings would refuse it, since that needs two columns.
    """
    if file.suffix.lower() not in (".csv", ".tsv", ".txt", ".dat"):
        return None
    check_size(0, file.stat().st_size)
    rows = []
    with contextlib.suppress(ValueError, csv.Error):
        lines = (line.strip().strip('"') for line in text.read_text(file, None, []).split("\n"))
        rows = [(number, line) for number, line in enumerate(lines, 1) if not is_comment(line)]
    while rows and not rows[-1][1]:
        rows.pop()
    is_named = bool(rows and re.fullmatch(r"(?!nan$|inf$)[^\W\d][^,;\t]*", rows[0][1], re.IGNORECASE))
    name = rows.pop(0)[1] if is_named else ""
    with_commas = [bool(_WITH_A_COMMA.fullmatch(cell)) for _, cell in rows]
    if rows and all(with_commas) and not name:
        if neurons == 2:
            return None
        raise ValueError(
            f"Its lines, such as {rows[0][1]!r}, may be one number with a decimal comma. Or it has 2 columns of input, "
            f"but the network has {neurons} neurons. "
            "Put the name of each column in a first line, or write decimal points."
        )
    try:
        cells = (
            cell.replace(",", ".") if comma else cell
            for (_, cell), comma in zip(rows, with_commas, strict=True)
        )
        values = np.array([[float(cell or "nan")] for cell in cells])
    except ValueError:
        return None
    notes = ["Its commas were read as decimal marks."] if any(with_commas) else []
    return (
        table.Table(values, [name], np.array([number for number, _ in rows]), np.array([1]), False, notes)
        if rows
        else None
    )
