"""From spike times to counts in bins. Lists, a sorter's folder and NWB's units all end here."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hebbtorch.reading.limits import MAX_VALUES
from hebbtorch.reading.table import Table, from_trials

# The default bin width gives a unit about so many spikes in each bin, unless that makes too few or too many.
_SPIKES_IN_A_BIN = 0.1
_MIN_IN_A_TRIAL, _MIN_BINS, _MAX_BINS = 20, 200, 100_000
_NUDGE = 1e-7  # of a bin, so that rounding does not put a spike on an edge into the bin before


@dataclass
class Spikes:
    """Spike times, before they are binned.

    Attributes:
        units: Each spike's unit, as a position in `names`.
        times: Each spike's time, as the file counts it.
        names: The units' names.
        tick: The seconds in one unit of `times`, or None if the file does not say.
        notes: What was guessed or skipped so far.
        windows: The start and stop of each trial, (trial, 2), if the file gives trials so.
        trials: Each spike's trial, if the file gives them so.
        noise: The units that the sorter calls noise, which are left out unless they are asked for.
    """

    units: np.ndarray
    times: np.ndarray
    names: list[str]
    tick: float | None
    notes: list[str] = field(default_factory=list)
    windows: np.ndarray | None = None
    trials: np.ndarray | None = None
    noise: list[int] = field(default_factory=list)

    def without_trials(self) -> Self:
        """All spikes as one stretch, at the times that the file gives them."""
        if self.windows is None and self.trials is None:
            return self
        note = "Ignored its trials, as trial=none asks, and took all spike times as they stand."
        return replace(self, windows=None, trials=None, notes=[*self.notes, note])


def numbered(labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Number the distinct labels in sorted order. Returns each label's number, and the name of each number."""
    different, positions = np.unique(labels, return_inverse=True)
    return positions, [each if isinstance(each, str) else f"{each:.15g}" for each in different.tolist()]


def binned(spikes: Spikes, bin_width: float | None, tick: float | None) -> Table:
    """Count the spikes in bins, with a channel for each unit.

    `tick` is the user's unit of time in seconds, which overrides the file's. `bin_width` is in seconds, or in
    the file's own unit if neither says what that is. None chooses a width.
    """
    if not len(spikes.times) or not np.isfinite(spikes.times).all():
        raise ValueError("It has no spikes, or spike times that are not numbers. Check it.")
    tick, notes = _resolved_tick(spikes, tick), spikes.notes
    times = spikes.times * (tick or 1)
    trials, windows = _in_trials(spikes, times, tick or 1)
    unit, spans = " s" if tick else "", windows[:, 1] - windows[:, 0]
    width = bin_width or _chosen_width(sum(map(len, trials)), len(spikes.names), spans)
    if spikes.windows is None:
        # The spikes themselves set the ends, so the bins lie on one grid and hold them all.
        starts = np.floor(windows[:, 0] / width + _NUDGE) * width
        lengths = np.floor((windows[:, 1] - starts) / width + _NUDGE) + 1
    else:
        starts, lengths = windows[:, 0], np.floor(spans / width + _NUDGE)
    _check_extent(lengths.sum(), spikes, times, width, unit, is_chosen=bin_width is None)
    if lengths.max() < 2:
        raise ValueError(
            f"bin_width={width:g} leaves fewer than two bins, as the spikes span {spans.max():g}{unit}. Lower it."
        )

    counts, channels = [], len(spikes.names)
    for indices, start, length in zip(trials, starts, lengths.astype(int), strict=True):
        bins = np.floor((times[indices] - start) / width + _NUDGE).astype(int).clip(0)
        places = (bins * channels + spikes.units[indices])[bins < length]
        if length:
            counts.append(np.bincount(places, minlength=length * channels).reshape(length, channels))
    total = int(sum(each.sum() for each in counts))
    how = "" if bin_width else " That width was chosen; set bin_width= for another."
    within = f" in {len(counts)} trials" if len(counts) > 1 else ""
    notes.append(f"Counted {total:,} spikes of {channels} units{within}, in bins of {width:g}{unit}.{how}")
    if total < len(times) and spikes.windows is not None:
        notes.append(
            f"Left out {len(times) - total:,} spikes outside the trials' bins. To keep them, set trial=none."
        )
    if not tick:
        notes.append(
            "The file does not say its unit of time, so the bins are in that unit. Which is it? Set time_unit= to get seconds."
        )
    table = from_trials(counts, spikes.names, False, notes)
    table.rate, table.all_channels = 1 / width if tick else None, True
    table.set_aside = dict.fromkeys(spikes.noise, "noise, by the sorter's labels")
    table.set_aside |= dict.fromkeys(np.flatnonzero(~table.values.any(0)).tolist(), "silent")
    return table


def _resolved_tick(spikes: Spikes, given: float | None) -> float | None:
    """The seconds in one unit of time: the user's, or else the file's. Whole-number times must have one."""
    if given and spikes.tick and not math.isclose(given, spikes.tick, rel_tol=1e-3):
        spikes.notes.append(f"The file counts time in {spikes.tick:g} s, and {given:g} s was used, as asked.")
    if not (given or spikes.tick) and (spikes.times % 1 == 0).all():
        raise ValueError(
            "It holds spike times as whole numbers, and does not say their unit. Set sample_rate= to the samples in a "
            "second, or time_unit= to s, ms or us."
        )
    return given or spikes.tick


def _in_trials(spikes: Spikes, times: np.ndarray, tick: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The indices of each trial's spikes, and each trial's start and stop."""
    if spikes.windows is not None:
        if not np.isfinite(spikes.windows).all() or (spikes.windows[:, 1] < spikes.windows[:, 0]).any():
            raise ValueError(
                "Some of its trials have no stop time, or stop before they start. Mend them, or set trial=none."
            )
        order, windows = np.argsort(times, kind="stable"), spikes.windows * tick
        return [order[first:last] for first, last in np.searchsorted(times[order], windows)], windows
    numbers = np.zeros(len(times), int) if spikes.trials is None else spikes.trials
    order = np.argsort(numbers, kind="stable")
    trials = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    windows = np.array([[times[indices].min(), times[indices].max()] for indices in trials])
    if np.ptp(windows, axis=1).sum() > np.ptp(times):  # the clock starts again in each trial
        windows[:] = times.min(), times.max()
    return trials, windows


def _chosen_width(spikes: int, units: int, spans: np.ndarray) -> float:
    """The default bin width, rounded down to 1, 2 or 5 times a power of ten."""
    if not (total := float(spans.sum())):
        raise ValueError("All its spikes are at one time. Check it.")
    width = min(
        _SPIKES_IN_A_BIN * total * units / max(spikes, 1),
        np.median(spans[spans > 0]) / _MIN_IN_A_TRIAL,
        total / _MIN_BINS,
    )
    width = max(width, total / min(_MAX_BINS, MAX_VALUES / (3 * units)))
    decade = 10.0 ** math.floor(math.log10(width))
    return float(f"{decade * max(step for step in (1, 2, 5) if step * decade <= width * 1.000001):.1g}")


def _check_extent(
    bins: float, spikes: Spikes, times: np.ndarray, width: float, unit: str, *, is_chosen: bool
) -> None:
    """Refuse too many bins, and a stray time stamp that stretches the recording so far that no bins suit it."""
    low, high = np.quantile(times, [0.05, 0.95])
    farthest = times[np.abs(times - (low + high) / 2).argmax()]
    is_stray = spikes.windows is None and abs(farthest - low) > 100 * (high - low) > 0
    if is_stray and (is_chosen or bins * len(spikes.names) > MAX_VALUES):
        raise ValueError(
            f"It has a spike time of {farthest:g}{unit}, while most lie between {low:g} and {high:g}, so nearly all bins would "
            "be empty. Mend that time stamp."
        )
    if bins * len(spikes.names) > MAX_VALUES:
        raise ValueError(
            f"Spike times from {times.min():g} to {times.max():g}{unit} make {bins:.3g} bins of {width:g}{unit} for each of "
            f"{len(spikes.names)} units, over the limit of {MAX_VALUES:,} values. Raise bin_width=, or check the unit of time."
        )
