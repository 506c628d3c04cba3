"""The criterion for recall and the search over loads, which predicted and measured capacity share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hebbtorch import _checks
from hebbtorch._warnings import warn

SPACING = 0.1  # the time between records, in τ; a longer one would miss the top of a quick peak
_PATIENCE = 50.0  # the default, in τ
_PAST_THE_PEAK = 3.0  # the last pattern has peaked once its correlation has not risen for so many τ


@dataclass(frozen=True)
class Criterion:
    """A sequence of that `length` is recalled if the rates' correlation with its last pattern reaches `threshold`.

    A recall is given up once no further pattern has taken the lead for `patience`.
    """

    length: int
    threshold: float
    patience: float | None

    @classmethod
    def checked(cls, length: Any, threshold: Any, patience: Any) -> "Criterion":
        if (threshold := _checks.positive_constant("threshold", threshold)) >= 1:
            raise ValueError(
                f"threshold={threshold:g} is out of range. Pass a correlation above 0 and below 1."
            )
        patience = None if patience is None else _checks.positive("patience", patience)
        return cls(_checks.integer("length", length, minimum=2), threshold, patience)

    def is_over(self, times: np.ndarray, correlations: np.ndarray, tau: float, chance: float = 0.0) -> bool:
        """Whether the recall has ended within these records, of shape (time, pattern).

        It has if all correlations have faded, if the last pattern has peaked, or if the sequence is stuck.
        Correlations up to `chance` count as noise.
        """
        sizes, last = np.abs(correlations), correlations[:, -1]
        if not sizes[-1].max() > max(self.threshold / 10, chance):  # faded, or diverged
            return True
        leaders = sizes.argmax(1)
        early = times <= times[-1] - _PAST_THE_PEAK * tau
        if leaders[-1] == self.length - 1 and last.max() <= 1.001 * last[early].max(initial=0):
            return True
        return bool(times[-1] - times[leaders.argmax()] >= (self.patience or _PATIENCE * tau))

    def warn_if_unbounded(self, low: float, high: float) -> None:
        """Warn if the result of `bracket` is open at one end."""
        goal = f"the last of {self.length} patterns with a correlation of {self.threshold:g}"
        if low == 0:
            goal += "" if self.patience is None else f" within patience={self.patience:g} for each step"
            warn(f"At no load does this rule reach {goal}, so its capacity is 0.", UserWarning)
        elif high == np.inf:
            message = f"This rule still reaches {goal} at the highest load tried, so its capacity is {low:g} or more."
            warn(message, UserWarning)


def bracket(
    peak: Callable[[float], float], threshold: float, guess: float, least: float, most: float
) -> tuple[float, float]:
    """A load whose `peak` reaches the threshold, and one up to twice as high whose does not.

    The first is 0 if none is found, and the second is infinite if `most` reaches it.
    """
    peaks: dict[float, float] = {}

    def reaches(load: float) -> bool:
        if load not in peaks:
            peaks[load] = peak(load)
        return peaks[load] >= threshold

    low = start = min(max(guess, least), most)
    while not reaches(low) and low > least:
        low = max(low / 4, least)
    if not reaches(low):
        # Crosstalk can also free a network that is stuck, so try higher loads for as long as the peak rises.
        low = start
        while not reaches(low):
            if low == most or peaks[low] <= max(threshold / 10, *(peaks[x] for x in peaks if x < low), 0):
                return 0.0, least
            low = min(2 * low, most)
    while low < most:
        if not reaches(high := min(2 * low, most)):
            return low, high
        low = high
    return low, np.inf
