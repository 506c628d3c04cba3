"""The sorted units of an NWB file, and its trials."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hebbtorch.reading.limits import check_size
from hebbtorch.reading.spikes import Spikes
from hebbtorch.reading.variables import Array, Variable

_NEURAL = re.compile(r"electrical|lfp|ecephys|ophys|fluorescence|dff|roi", re.IGNORECASE)


def has_units(root: dict[str, Any]) -> bool:
    return isinstance(root.get("units"), dict) and "spike_times" in root["units"]


def neural_series(found: Sequence[Variable | str]) -> list[Variable]:
    """The time series that are recordings of neurons, and not of behaviour or of a stimulus."""
    return [
        each
        for each in found
        if isinstance(each, Variable) and each.declared and each.is_table and _NEURAL.search(each.name)
    ]


def read_units(root: dict[str, Any]) -> Spikes:
    """The spikes of the table `units`, with the file's trials.

    NWB stores the times of all units end to end, in seconds, and an index says where those of each unit end.
    """
    units, trials = root["units"], (root.get("intervals") or {}).get("trials")
    times, ends = (_column(units, "units", name) for name in ("spike_times", "spike_times_index"))
    counts: np.ndarray = np.diff(ends.astype(np.int64), prepend=0)
    if (counts < 0).any() or counts.sum() != len(times):
        raise ValueError(
            "Its units/spike_times_index does not fit its spike times. Check it, or save it again."
        )
    ids = _column(units, "units", "id") if "id" in units else np.arange(len(ends))
    names = [str(each) for each in (ids if len(ids) == len(ends) else range(len(ends)))]
    return Spikes(
        np.repeat(np.arange(len(ends)), counts),
        times.astype(float),
        names,
        tick=1.0,
        notes=["Read the spike times of its units."],
        windows=_windows(trials) if isinstance(trials, dict) else None,
    )


def _windows(trials: dict[str, Any]) -> np.ndarray | None:
    """Each trial's start and stop. A damaged table gives NaN, which is refused only if trials are used."""
    try:
        columns = [_column(trials, "intervals/trials", name) for name in ("start_time", "stop_time")]
        return np.stack(columns, -1).astype(float) if len(columns[0]) else None
    except ValueError:
        return np.full((1, 2), np.nan)


def _column(group: dict[str, Any], place: str, name: str) -> np.ndarray:
    if not isinstance(column := group.get(name), Array):
        raise ValueError(
            f"It has no numbers in {place}/{name}, which its spikes need. Check it, or save it again."
        )
    check_size(math.prod(column.shape))
    return column.dense().ravel()
