"""Choose the recording among a file's variables, and say what was chosen.

Each format describes its content as a tree: a dict for a struct or group, a list for a cell or struct array, a string,
an `Array`, or None for anything else.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hebbtorch._messages import abridged
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table, from_trials

AXES = ("trial", "sample", "channel")
RATE = re.compile(r"s?rate|fs|fsample|sfreq|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)


class Array(NamedTuple):
    """Numbers that are not loaded yet. `columns` are the names of a structured array's fields.

    What `load` returns may be one of SciPy's sparse matrices, if it `is_sparse`.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    columns: Sequence[str] = ()
    is_sparse: bool = False

    def dense(self) -> np.ndarray:
        values = self.load()
        return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


@dataclass(frozen=True)
class Variable:
    """A candidate for the recording: one array, or a list of them with a trial each.

    Attributes:
        name: Its path in the file, such as `EEG.data`.
        parts: Its arrays.
        listed: Whether the file holds them as a list, as in a cell array.
        rate: The samples in a second, if a number beside it says.
        declared: Whether the conventions of EEGLAB, FieldTrip or NWB mark it as a recording.
        axes: The order of its axes, if those conventions fix it.
        channels: The channels' names, if known.
        notes: What was guessed or skipped so far.
    """

    name: str
    parts: list[Array]
    listed: bool = False
    rate: float | None = None
    declared: bool = False
    axes: tuple[str, ...] | None = None
    channels: Sequence[str] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def is_table(self) -> bool:
        """Whether each of its arrays has two or more axes longer than 1."""
        return all(sum(size > 1 for size in part.shape) > 1 for part in self.parts)


def walk(tree: dict[str, Any], separator: str, prefix: str = "") -> Iterator[Variable | str]:
    """Yield a `Variable` for each array or list of arrays in the tree, and the name of anything else."""
    rate = next(
        (value for key, node in tree.items() if RATE.fullmatch(key) and (value := scalar(node))), None
    )
    for key, node in tree.items():
        name = prefix + key
        if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
            node = {inner: [item.get(inner) for item in node] for inner in node[0]}
        if isinstance(node, dict):
            yield from walk(node, separator, name + separator)
        elif isinstance(node, Array):
            yield _by_convention(Variable(name, [node], rate=rate, channels=node.columns), key, tree)
        elif isinstance(node, list) and node and all(isinstance(item, Array) for item in node):
            yield _by_convention(Variable(name, node, listed=True, rate=rate), key, tree)
        else:
            yield name


def _by_convention(variable: Variable, key: str, siblings: dict[str, Any]) -> Variable:
    """Add the axes and the channels' names, if the variable is the recording of EEGLAB or FieldTrip."""
    if key == "data" and "nbchan" in siblings:  # EEGLAB
        places = siblings.get("chanlocs")
        labels = (
            [place.get("labels") for place in places if isinstance(place, dict)]
            if isinstance(places, list)
            else []
        )
        return replace(variable, declared=True, axes=("channel", "sample", "trial"), channels=_texts(labels))
    if key == "trial" and "label" in siblings:  # FieldTrip
        return replace(
            variable, declared=True, axes=("trial", "channel", "sample"), channels=_texts(siblings["label"])
        )
    return variable


def _texts(node: Any) -> list[str]:
    return node if isinstance(node, list) and all(isinstance(item, str) for item in node) else []


def scalar(node: Any) -> float | None:
    """The node's value if it is a single positive, finite number, and otherwise None."""
    if not isinstance(node, Array) or math.prod(node.shape) != 1:
        return None
    value = float(np.real(node.dense()).item())
    return value if 0 < value < math.inf else None


def choose(found: Sequence[Variable | str], wanted: str | None, accept_vectors: bool = False) -> Variable:
    """The variable that is `wanted`, or else the only table: in the file, or in the struct or group so named.

    Of several tables, a declared one is preferred. If the choice is still open, the user is asked.
    """
    variables = [each for each in found if isinstance(each, Variable)]
    names = [each if isinstance(each, str) else each.name for each in found]
    wanted = None if wanted is None else wanted.strip("/")
    tables = [each for each in variables if each.is_table]
    if accept_vectors and not tables:
        tables = [each for each in variables if math.prod(each.parts[0].shape) > 1]
    inside = [each for each in tables if wanted is None or re.match(rf"{re.escape(wanted)}[./]", each.name)]
    fitting = (
        [each for each in variables if each.name == wanted]
        or [each for each in inside if each.declared]
        or inside
    )
    if len(fitting) != 1:
        offered = ", ".join(each.name for each in fitting or tables)
        problem = f"has {len(fitting)} variables that could be meant"
        if not fitting and wanted is not None:
            problem = (
                f"has no table of numbers in {wanted!r}" if wanted in names else f"has no variable {wanted!r}"
            )
        remedy = (
            f"Set variable= to one of: {offered}"
            if offered
            else f"It holds {_name_list(names)}. Save a 2-d array of numbers"
        )
        raise ValueError(f"It {problem}. {remedy}.")
    chosen = fitting[0]
    table_names = [each.name for each in tables]
    if others := [each.name for each in tables if each is not chosen] + [
        n for n in names if n not in table_names
    ]:
        others = [name for name in others if name != chosen.name]
        return replace(
            chosen, notes=[f"Read {chosen.name}, and left out {_name_list(others)}.", *chosen.notes]
        )
    return chosen


def _name_list(names: list[str]) -> str:
    return abridged(names, 8) if names else "nothing"


def to_table(
    variable: Variable, transpose: bool, axes: Sequence[str] | None, vector_is_column: bool = False
) -> Table:
    """Load the variable, and turn its axes into the order trial, sample, channel."""
    check_size(sum(math.prod(part.shape) for part in variable.parts))
    arrays = [part.dense() for part in variable.parts]
    if vector_is_column and not variable.listed and arrays[0].ndim == 1:
        arrays = [arrays[0][:, None]]
    if arrays[0].ndim == 4 and 1 in (arrays[0].shape[1], arrays[0].shape[3]):  # pictures with one colour
        arrays = [arrays[0].squeeze(1 if arrays[0].shape[1] == 1 else 3)]
    for array in arrays:
        if array.ndim not in ((2,) if variable.listed else (2, 3)) or array.dtype.kind not in "biuf":
            raise ValueError(
                f"It holds {array.dtype} of shape {array.shape}. Save a 2-d or 3-d array of real numbers."
            )
    has_trials = variable.listed or arrays[0].ndim == 3
    named = bool(variable.parts[0].columns)
    order = list(
        axes or variable.axes or (("trial", "channel", "sample") if transpose and not named else AXES)
    )
    if transpose and variable.axes and not axes:
        raise ValueError(
            f"{variable.name} already says which way round it is. Leave transpose= out, or set axes=."
        )
    if axes and ("trial" in axes) != (arrays[0].ndim == 3):
        raise ValueError(f"axes={list(axes)} does not fit the shape {arrays[0].shape}. Name each axis once.")
    order = [axis for axis in order if arrays[0].ndim == 3 or axis != "trial"]
    arrays = [array.transpose([order.index(axis) for axis in AXES if axis in order]) for array in arrays]
    trials = list(arrays[0]) if arrays[0].ndim == 3 else arrays
    if len({trial.shape[1] for trial in trials}) > 1:
        raise ValueError(
            f"The trials of {variable.name} differ in their channels. If rows are channels, set transpose=."
        )
    notes = list(variable.notes)
    if has_trials and not variable.declared:
        notes.append(
            f"Took it as {len(trials)} trials of {trials[0].shape[1]} channels, with {len(trials[0])} samples in the "
            "first. If that is wrong, set axes=."
        )
    table = from_trials(
        trials, list(variable.channels), order.index("channel") < order.index("sample"), notes
    )
    table.rate, table.has_trial_axis, table.all_channels = (
        variable.rate,
        has_trials,
        variable.declared or has_trials,
    )
    return table
