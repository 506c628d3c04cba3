"""Read a list of edges, with a row for each source, target and weight, the usual form of a connectome."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from hebbtorch._messages import listing
from hebbtorch.reading.cells import is_number
from hebbtorch.reading.records import Records

_NEURON = r"(neuron|cell|node|body|synaptic|pt|root|id|name|index|skeleton|partner)"


def _end_name(words: str) -> re.Pattern[str]:
    """The pattern for a column named by one of those `words`, as in "pre root id" or "target neuron"."""
    return re.compile(rf"({_NEURON} ?)*({words})( ?{_NEURON})*")


_SOURCE = _end_name("source|src|pre|from|origin|sender|sending|upstream")
_TARGET = _end_name("target|tgt|dst|dest|destination|post|to|receiver|receiving|downstream")
_WEIGHT = re.compile(r"w|n|value|nbr|.*\b(weights?|strength|count|synapses|syn|connections|contacts)\b.*")


def has_named_ends(records: Records) -> bool:
    """Whether the header, or else the first row, names a source and a target column.

    If both names also label rows, they are neurons of a square matrix instead.
    """
    named = records.with_header()
    ends = named.named(_SOURCE)[:1] + named.named(_TARGET)[:1]
    return len(ends) == 2 and not {named.names[end] for end in ends} <= set(named.cells[0])


def looks_like_edges(records: Records) -> bool:
    """Whether the first two columns hold names or whole numbers, some of which are in both."""
    cells = records.cells
    if (
        cells.shape[1] < 2
        or len(cells) + bool(records.names) < 2
        or (not records.names and cells.shape[1] > 4)
    ):
        return False
    sample = cells[:1000][[0, 1]].to_numpy().ravel()
    if any(is_number(cell) and not cell.isdigit() for cell in sample):
        return False
    if not any(map(is_number, sample)):
        return True
    return len(cells) > cells.shape[1] and bool(cells[0].isin(cells[1]).any())


def matrix_of(
    records: Records, columns: Sequence[str | int] | None, transpose: bool, notes: list[str]
) -> tuple[Any, list[str]]:
    """A sparse matrix whose rows receive, and the neurons' names."""
    first_row = records.cells.iloc[0].tolist() if len(records.cells) else []
    if has_named_ends(records) or any(isinstance(each, str) and each in first_row for each in columns or ()):
        records = records.with_header()
    if not len(records.cells):
        raise ValueError("It lists no edge. Add a row for each source, target and weight.")
    source, target, *weight = _columns(records) if columns is None else map(records.find, columns)
    if len({source, target, *weight}) < 2 + len(weight):
        raise ValueError(
            f"columns={columns} names one column twice. Pass a source, a target and perhaps a weight."
        )
    if transpose:
        source, target = target, source
    values = records.numbers(weight)[:, 0] if weight else np.ones(len(records.cells))
    (senders, receivers), names = _neurons(records, [source, target])
    matrix = scipy.sparse.coo_array((values, (receivers, senders)), (len(names), len(names)))
    matrix.sum_duplicates()

    strength = f"the weight in {records.label(weight[0])}" if weight else "weight 1"
    notes.append(
        f"Took each row as an edge from {records.label(source)} to {records.label(target)}, with {strength}. "
        + (
            "That is reversed, as transpose asks."
            if transpose
            else "If edges run the other way, set transpose."
        )
    )
    # A first row whose two names occur nowhere else may be a header.
    if (
        not records.names
        and np.isin([senders, receivers], [senders[0], receivers[0]]).sum() == 2
        and not weight
    ):
        notes.append(
            f"Row {records.cells.index[0]} was taken as an edge too. If it is a header, set columns= to its names."
        )
    if others := [k for k in range(records.cells.shape[1]) if k not in (source, target, *weight)]:
        unused = [
            repr(records.names[k]) if records.names and records.names[k] else str(k + 1) for k in others
        ]
        notes.append(f"Left out {listing('column', unused)}.")
    spellings = pd.Series(names, dtype=object)
    if alike := spellings[spellings.str.casefold().str.strip(".,;:").duplicated(keep=False)].tolist():
        notes.append(
            f"Kept apart, though they differ only in case or punctuation: {listing('name', list(map(repr, alike)))}."
        )
    if repeated := len(values) - matrix.nnz:
        notes.append(f"Rows that repeat an earlier edge were added to it: {repeated:,} of {len(values):,}.")
    return matrix, names


def _columns(records: Records) -> list[int]:
    """Guess the columns of the source, the target, and the weight if there is one."""
    ends = records.named(_SOURCE)[:1] + records.named(_TARGET)[:1]
    # A column without a name among named ones is the index that pandas writes.
    usable = [k for k in range(records.cells.shape[1]) if not records.names or records.names[k]]
    ends = ends if len(ends) == 2 else usable[:2]
    others = [k for k in usable if k not in ends and k not in records.named(_SOURCE) + records.named(_TARGET)]
    weights = [k for k in records.named(_WEIGHT) if k in others] or [
        k for k in others if any(map(is_number, records.cells[k][:50]))
    ]
    if len(weights) > 1 or len(ends) < 2:
        offered = " or ".join(map(records.label, weights or usable))
        raise ValueError(
            f"The weight could be in {offered}. Set columns= to the source, the target and the weight."
        )
    return ends + weights


def _neurons(records: Records, ends: list[int]) -> tuple[np.ndarray, list[str]]:
    """The number of the neuron at each end of each edge, (2, edge), and the names, with "2" before "10"."""
    cells = records.cells[ends]
    if len(blank := np.argwhere(cells.to_numpy() == "")):
        raise ValueError(
            f"Row {cells.index[blank[0, 0]]} has no neuron in {records.label(ends[blank[0, 1]])}. Fill it in."
        )
    codes, found = pd.factorize(cells.to_numpy().T.ravel())
    # Pandas writes whole numbers among floats as 3.0, and Unicode has several ways to write one letter.
    spelled = [re.sub(r"^(\d+)\.0+$", r"\1", unicodedata.normalize("NFKC", name)) for name in found]
    names = sorted(
        set(spelled), key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(24), name), name)
    )
    return pd.Index(names).get_indexer(spelled)[codes].reshape(2, -1), names
