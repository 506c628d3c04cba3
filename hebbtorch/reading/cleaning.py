"""From a file's table to clean channels, with a note for everything that was left out or changed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hebbtorch._messages import abridged
from hebbtorch.reading import axes
from hebbtorch.reading.cells import MISSING
from hebbtorch.reading.table import Table


def choose_channels(table: Table, columns: Sequence[str | int] | None, trial: str | int | None) -> None:
    """Keep the named `columns`, or else all channels, and put the samples in the order of trials and time.

    Columns of times, counters and trial numbers are not channels, unless `columns` names them.
    """
    chosen = None if columns is None else [table.position(column) for column in columns]
    used = [k for k, name in enumerate(table.names) if name or k not in table.cells or table.cells[k].any()]
    if blank := [k for k in range(len(table.names)) if k not in used]:
        table.notes.append(f"Skipped as empty: {'; '.join(map(table.label, blank))}.")
    candidates = [] if table.all_channels else [k for k in used if chosen is None or k not in chosen]
    candidates = [k for k in candidates if k not in table.set_aside]
    trial_columns = [k for k in table.trial_columns() if k in candidates] if candidates else []
    if trial is not None:
        trial_columns = [*{table.position(trial, "trial"), *trial_columns}]
    times: dict[int, pd.Series | np.ndarray] = {}
    for k in (k for k in candidates if k not in trial_columns):
        if k in table.cells and axes.is_text_axis(table.cells[k], k == used[0]):
            times[k] = table.cells[k]
        elif axes.is_numeric_axis(table.values[:, k], table.names[k], k == used[0]):
            times[k] = table.values[:, k]
    if trial_columns:
        table.trials = axes.trials_from([table.labels(k) for k in trial_columns])
        order = np.argsort(table.trials, kind="stable")
        times = {
            k: axis.iloc[order] if isinstance(axis, pd.Series) else axis[order] for k, axis in times.items()
        }
        table.keep_samples(order)
        table.cells = {k: cells.iloc[order] for k, cells in table.cells.items()}
        table.set_aside |= dict.fromkeys(
            _fixed_within_trials(table, [k for k in candidates if k not in (*times, *trial_columns)]),
            "fixed within each trial",
        )
        by = "; ".join(map(table.label, trial_columns))
        table.notes.append(f"Split into {len(table.lengths)} trials by {by}, which is not analysed.")
    table.time_columns = [table.names[k] or table.label(k) for k in sorted([*times, *trial_columns])]
    if times:
        table.notes.append(f"Taken as time or index, and not analysed: {'; '.join(map(table.label, times))}.")
        _follow_time(table, times)
    for reason in dict.fromkeys(table.set_aside.values()) if chosen is None else ():
        which = [table.label(k) for k, own in table.set_aside.items() if own == reason]
        table.notes.append(
            f"Left out as {reason}: {abridged(which, separator='; ')}. To keep any, set columns=."
        )
    others = {*times, *trial_columns, *table.set_aside}
    table.keep_channels([k for k in used if k not in others] if chosen is None else chosen)


def _fixed_within_trials(table: Table, columns: list[int]) -> list[int]:
    """The `columns` that label conditions: text, or whole numbers, that change only between trials."""
    within = np.diff(table.trials) == 0
    found = []
    for k in columns:
        labels = table.labels(k)
        changes = labels[1:] != labels[:-1]
        if not changes[within].any() and (
            labels.dtype == object or (changes.any() and axes.are_labels(labels))
        ):
            found.append(k)
    return found


def _follow_time(table: Table, times: dict[int, pd.Series | np.ndarray]) -> None:
    """Take the rate from the time columns, and reverse the samples if time runs backward.

    The order of the samples decides which channels lead, so a wrong one would invert the result.
    """
    ranked = sorted(times, key=lambda k: -axes.priority(times[k], table.names[k]))
    clocks = (found for k in ranked if (found := axes.seconds(times[k], table.names[k])) is not None)
    if table.rate is None and (clock := next(clocks, None)) is not None:
        table.rate, notes = axes.rate_of(clock, table.trials)
        table.notes += notes
    for k in ranked:
        direction = axes.direction(times[k], table.trials)
        if direction is None:
            table.notes.append(
                f"The dates in {table.label(k)} cannot be read, or are in no one order. Make sure that the oldest is first."
            )
        elif direction < 0:
            table.keep_samples(slice(None, None, -1))
            table.trials = table.trials.max() - table.trials
            table.notes.append("Time runs backward in the file, so the samples were reversed.")
        if direction:
            return


def mend_gaps(table: Table, missing: str) -> None:
    """Deal with cells that hold no finite number, as the option `missing` says."""
    gaps = ~np.isfinite(table.values)
    if not gaps.any():
        return
    where = abridged(np.argwhere(gaps), 3, "; ", lambda cell: _describe_gap(table, *cell))
    if missing == "drop_channels":
        table.drop_channels(gaps.any(0), "for missing values")
    elif gaps.all(0).any():
        empty = table.label(int(gaps.all(0).argmax()))
        raise ValueError(f"There is no number in {empty}. Set missing=drop_channels, or choose columns=.")
    elif missing == "error":
        raise ValueError(f"{where[0].upper()}{where[1:]}. Set missing=interpolate, drop or drop_channels.")
    elif missing == "drop":
        table.notes.append(
            f"Dropped {gaps.any(1).sum()} samples, which joins their neighbours in time: {where}."
        )
        table.keep_samples(~gaps.any(1))
    else:
        trials = np.split(np.where(gaps, np.nan, table.values), np.cumsum(table.lengths)[:-1])
        table.values = np.concatenate(
            [pd.DataFrame(trial).interpolate(limit_direction="both") for trial in trials]
        )
        if len(empty_trials := np.argwhere(np.isnan(table.values))):
            raise ValueError(
                f"The trial at {table.place(*empty_trials[0])} has no number there. Set missing=drop."
            )
        table.notes.append(f"Interpolated: {where}.")


def _describe_gap(table: Table, sample: int, channel: int) -> str:
    text = table.cells.get(table.columns[channel] - 1)
    cell = "" if text is None else text.loc[table.rows[sample]]
    return f"{table.place(sample, channel)} " + (
        "is missing" if str(cell).lower() in MISSING else f"holds the text {str(cell)[:30]!r}"
    )


def apply_transform(table: Table, transform: str) -> None:
    """Replace the values by their differences, or those of their logarithms. Each trial loses a sample."""
    if transform == "log_return":
        if (table.values <= 0).any():
            place = table.place(*np.argwhere(table.values <= 0)[0])
            raise ValueError(
                f"Log returns need positive values, and {place} is not. Use transform=difference."
            )
        table.values = np.log(table.values)
    table.values = np.diff(table.values, axis=0, prepend=np.nan)
    table.keep_samples(np.diff(table.trials, prepend=-1) == 0)


def mend_constants(table: Table, constant: str) -> None:
    """Refuse or drop the channels that never change, as the option `constant` says."""
    flat = np.ptp(table.values, axis=0) <= 4 * np.finfo(float).eps * np.abs(table.values).max(0)
    if flat.any() and constant == "error":
        where = "; ".join(map(table.label, np.flatnonzero(flat)[:5]))
        raise ValueError(
            f"A constant channel has no correlations: {where}. Set constant=drop, or choose columns=."
        )
    if flat.any():
        table.drop_channels(flat, "as constant")
