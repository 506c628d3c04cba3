"""Recognise the columns of a table that are not channels, but times, counters or trial numbers.

Such a column is called an axis here. It is a `Series` if it holds text, and an array if it holds numbers.
"""

import re
import warnings

import numpy as np
import pandas as pd

from hebbtorch.reading.cells import MISSING, is_clock, is_number

_COUNTER = r"n|no|nr|#|id|idx|index|row|unnamed: 0|counter|packet"
_TIME = r"t|time|times|timestamps?|date|datetime|day|month|year|sample|samples|frame|step|tr|volume|s|ms|sec|secs|seconds|zeit|datum|temps|tiempo|fecha"
# A name that ends in a digit, such as n_1, is that of a channel.
TIME_NAME = re.compile(
    rf"unnamed: 0|(?!.*\d$)({_TIME}|{_COUNTER})(\W.*|_.*|index|number|id|no)?", re.IGNORECASE
)
ROW_LABEL = re.compile(rf"|pattern|label|name|{_TIME}|{_COUNTER}", re.IGNORECASE)
CLASS_LABEL = re.compile(r"(label|class|target|category|digit)s?([\W_]*(id|name))?", re.IGNORECASE)
_COUNTER_NAME = re.compile(rf"({_COUNTER})(\W.*|_.*)?", re.IGNORECASE)
_TRIAL_NAME = re.compile(
    r"(trial|epoch|sweep|repetition|rep|cycle|run|session|block|segment|subject|participant)s?[\W_]*(id|no|nr|num|number|index|idx)?\W*",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(?:(?:spike[\W_]*)?(?:t|times?|timestamps?|zeit)[\W_]+(?:in )?|(?!min|[uµμ]s))"
    r"(?:(?P<ms>ms|msecs?|milliseconds?)|(?P<s>s|secs?|seconds?)|(?P<us>[uµμ]s|microseconds?)|(?P<min>min|minutes?))\W*",
    re.IGNORECASE,
)
SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "min": 60.0}
_CALENDAR = ("year", "quarter", "month", "week", "weekday", "day", "hour", "minute", "second")
_DATE_FORMATS = ("ISO8601", "%b-%y", "%b %y", "%y-%b", "%B-%y")
_MAX_DATES = 2000


def is_text_axis(cells: pd.Series, first: bool) -> bool:
    """Whether a column of text holds dates or times, or is the `first` and has a label for each row."""
    sample = [cell for cell in cells.head(50) if cell.lower() not in MISSING]
    if not sample:
        return False
    labels = first and not any(map(is_number, sample)) and len(set(sample)) == len(sample) > 1
    return labels or sum(map(is_clock, sample)) > 0.8 * len(sample)


def is_numeric_axis(values: np.ndarray, name: str, first: bool) -> bool:
    """Whether a column of numbers is a time or a counter.

    It is if its name says so and it runs one way, or if it is the `first` column and strictly rises or falls.
    It may start again, as an index that wraps or the time within each trial does.
    """
    named = bool(name and TIME_NAME.fullmatch(name))
    if not (named or first or name.lower() in _CALENDAR):
        return False
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    if name.lower() in _CALENDAR and len(known) and (known % 1 == 0).all():
        return True
    if not steps.any():
        return False
    if name.lower() in ("time", "timestamp", "date", "index"):
        return True
    one_way, strictly = max((steps >= 0).mean(), (steps <= 0).mean()) == 1, abs(np.sign(steps).mean()) == 1
    usual = np.median(steps)
    regular = np.isclose(steps, usual, rtol=1e-6, atol=0) & (usual != 0)
    even = len(steps) > 3 and regular.all()
    rounded = np.isclose(steps, usual, rtol=0.1, atol=0) & (usual != 0)
    wraps = (
        len(steps) > 7 and rounded.mean() > 0.7 and (steps[~rounded] * usual < 0).mean() > 0.5
        if not rounded.all()
        else False
    )
    if named:
        return bool(one_way or wraps or (first and even))
    counts_round = wraps and usual == 1 and (known % 1 == 0).all()
    return bool(first and (counts_round or (strictly and (even or (not name and len(steps) >= 20)))))


def is_trial_axis(labels: np.ndarray, name: str) -> bool:
    """Whether a column is named like `trial`, and holds text or whole numbers that repeat."""
    return bool(_TRIAL_NAME.fullmatch(name)) and are_labels(labels)


def are_labels(labels: np.ndarray) -> bool:
    """Whether the values are text or whole numbers, and occur twice or more on average."""
    whole = labels.dtype == object or bool((labels[np.isfinite(labels)] % 1 == 0).all())
    return whole and 2 * len(pd.unique(labels)) <= len(labels)


def is_row_number(values: np.ndarray, name: str) -> bool:
    """Whether a column counts up by one, under no name or one that says so."""
    return bool(ROW_LABEL.fullmatch(name)) and len(values) > 1 and bool((np.diff(values) == 1).all())


def tick_of(name: str) -> float | None:
    """The seconds in one unit of a column of that name, as 0.001 for `t (ms)`, or None if it does not say."""
    return SECONDS_IN[str(unit.lastgroup)] if (unit := _UNIT.fullmatch(name)) else None


def label_numbers(columns: list[np.ndarray], *, sort: bool) -> np.ndarray:
    """Number each row's combination of labels, in sorted order or else in that of first appearance.

    A label that is left blank is taken from the row above.
    """
    filled = pd.DataFrame(dict(enumerate(columns))).replace("", np.nan).ffill()
    return np.asarray(filled.groupby(list(filled), sort=sort, dropna=False).ngroup())


def trials_from(columns: list[np.ndarray]) -> np.ndarray:
    """The number of each sample's trial, in a table whose rows are in the order of time."""
    labels = label_numbers(columns, sort=False)
    stretches = np.cumsum(np.diff(labels, prepend=labels[0]) != 0)
    # The same label further down is another trial, unless the trials take turns row by row.
    return labels if 2 * stretches[-1] > len(labels) else stretches


def priority(axis: pd.Series | np.ndarray, name: str) -> int:
    """How far a column is trusted on the direction of time: dates most, then named times, then counters."""
    if isinstance(axis, pd.Series):
        return 3
    if not name:
        return 0
    return 1 if _COUNTER_NAME.fullmatch(name) else 2


def direction(axis: pd.Series | np.ndarray, trials: np.ndarray) -> int | None:
    """1 if time rises within the trials, −1 if it falls, and 0 if this column does not tell.

    It is None for dates that cannot be read or are in no one order, which deserve a note.
    """
    if isinstance(axis, np.ndarray):
        return _sign(axis, trials)
    if not is_clock(next(iter(axis[axis != ""]), "")):
        return 0
    signs = {_sign(times, trials[: len(times)]) for times in _parsed_dates(axis)} - {0}
    return signs.pop() if len(signs) == 1 else None


def _sign(times: np.ndarray, trials: np.ndarray) -> int:
    known = np.isfinite(times)
    steps = np.diff(times[known])[np.diff(trials[known]) == 0]
    return 0 if not steps.any() else 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0


def _parsed_dates(cells: pd.Series) -> list[np.ndarray]:
    """The dates in seconds, once for each way of parsing that fits all, as days may precede months."""
    cells = cells.head(_MAX_DATES)
    filled = ~cells.str.lower().isin(MISSING)

    def read(**options: object) -> list[np.ndarray]:
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(cells, errors="coerce", utc=True, **options)
        return (
            [(times - times.min()).dt.total_seconds().to_numpy(float)] if times[filled].notna().all() else []
        )

    for exact in _DATE_FORMATS:
        if found := read(format=exact):
            return found
    for format in (None, "mixed"):
        if found := read(format=format, dayfirst=False) + read(format=format, dayfirst=True):
            return found
    periods = cells.str.extract(r"^(\d{4})[-/ ]?[QWM](\d\d?)$").astype(float).to_numpy()  # such as 2019M03
    return [periods @ [1e8, 1e6]] if np.isfinite(periods[filled]).all() else []


def seconds(axis: pd.Series | np.ndarray, name: str) -> np.ndarray | None:
    """The times in seconds, or None if their unit is not certain. Dates must be less than a day apart."""
    if isinstance(axis, np.ndarray):
        return axis * tick if (tick := tick_of(name)) else None
    readings = _parsed_dates(axis) if axis.head(50).str.contains(r"\d:\d\d").all() else []
    return readings[0] if readings and 0 < np.nanmedian(np.abs(np.diff(readings[0]))) < 86400 else None


def rate_of(times: np.ndarray, trials: np.ndarray | None = None) -> tuple[float | None, list[str]]:
    """The samples in a second, or None if the steps are too uneven, and a note on any uneven ones."""
    steps = np.abs(np.diff(times))[slice(None) if trials is None else np.diff(trials[: len(times)]) == 0]
    steps = steps[np.isfinite(steps)]
    if not len(steps) or not (usual := np.median(steps)):
        return None, []
    even = np.abs(steps - usual) < 0.5 * usual
    rate = float(1 / steps[even].mean()) if even.mean() > 0.8 else None
    if even.all():
        return rate, []
    return rate, [
        f"{(~even).sum()} steps in time are far from the usual {usual:g} s, and all were taken as equal."
    ]
