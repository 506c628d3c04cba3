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


def read_units(root: dict[str, Any], *, in_trials: bool) -> Spikes:
    """All spike times lie end to end, in seconds, and an index says where each unit's end."""
    units, trials = root["units"], (root.get("intervals") or {}).get("trials")
    times, ends = (_column(units, "units", name) for name in ("spike_times", "spike_times_index"))
    counts: np.ndarray = np.diff(ends.astype(np.int64), prepend=0)
    if (counts < 0).any() or counts.sum() != len(times):
        raise ValueError(
            "Its units/spike_times_index does not fit its spike times. Check it, or save it again."
        )
    ids = _column(units, "units", "id") if "id" in units else np.arange(len(ends))
    names = [str(each) for each in (ids if len(ids) == len(ends) else range(len(ends)))]
    spikes = Spikes(
        np.repeat(np.arange(len(ends)), counts),
        times.astype(float),
        names,
        1.0,
        ["Read the spike times of its units."],
    )
    if in_trials and isinstance(trials, dict):
        windows = np.stack(
            [_column(trials, "intervals/trials", name) for name in ("start_time", "stop_time")], -1
        )
        if not (windows[:, 1] >= windows[:, 0]).all() or not np.isfinite(windows).all():
            raise ValueError(
                "Some of its trials have no stop time, or stop before they start. Mend them, or set trial=none."
            )
        spikes.windows = windows.astype(float) if len(windows) else None
    return spikes


def _column(group: dict[str, Any], place: str, name: str) -> np.ndarray:
    if not isinstance(column := group.get(name), Array):
        raise ValueError(
            f"It has no numbers in {place}/{name}, which its spikes need. Check it, or save it again."
        )
    check_size(math.prod(column.shape))
    return column.dense().ravel()
