"""The geometry of one recorded trajectory: where it comes back to its end, and when it settled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

CLOSED = 1e-3  # a return within this share of the trajectory's size closes the orbit
_WINDOW = np.arange(-2, 4)  # the records round a crossing, through which a polynomial is laid
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_WINDOW, increasing=True))
_SETTLED = 0.01  # the share of its largest distance within which a trajectory counts as settled


class Returns(NamedTuple):
    """A trajectory's earlier crossings of a Poincaré section through its end, the latest first.

    Attributes:
        ago: The time from each crossing to the end.
        gaps: The distance from each crossing to the end, as a share of the trajectory's size.
        span: The duration of the whole record.
    """

    ago: np.ndarray
    gaps: np.ndarray
    span: float

    def closed_laps(self) -> tuple[float, float] | None:
        """Return the period and how long the orbit has been closed, or None if that is less than two laps."""
        ago = self.ago[self.gaps < CLOSED]
        if len(ago) < 2:
            return None
        # Count the returns, from the latest back, that follow each other at one period to within 1%.
        laps = int(np.cumprod(np.abs(np.diff(ago, prepend=0) / ago[0] - 1) < 0.01).sum())
        return (ago[laps - 1] / laps, ago[laps - 1]) if laps > 1 else None

    def suggest_a_torus(self) -> bool:
        """Whether the orbit never closes, and yet came nearer to its end long ago than lately.

        An orbit that fills a torus does so, and one that shrinks or drifts does not.
        """
        lately, long_ago = self.gaps[self.ago < self.span / 16], self.gaps[self.ago > self.span / 2]
        if len(lately) < 3 or not len(long_ago) or self.closed_laps() is not None:
            return False
        return bool(long_ago.min() < min(lately.min() / 2, 0.05))


def returns(points: np.ndarray, spacing: float) -> Returns:
    """Find the returns of evenly spaced `points`, (time, coordinate).

    The section is the plane normal to the motion, a few records before the last, so that it can be interpolated.
    """
    end = len(points) - 1 - _WINDOW[-1]
    offsets, normal = points - points[end], points[end + 1] - points[end - 1]
    heights, size = offsets @ normal, _size(points[end // 2 :])
    before = np.flatnonzero((heights[: end - 1] < 0) & (heights[1:end] >= 0))[::-1]
    before = before[before >= -_WINDOW[0]]
    coefficients = _TO_COEFFICIENTS @ offsets[before[:, None] + _WINDOW]
    height_coefficients, powers = coefficients @ normal, np.arange(len(_WINDOW))
    fraction = heights[before] / (heights[before] - heights[before + 1])
    with np.errstate(all="ignore"):
        for _ in range(4):  # Newton's method, for the time between two records
            terms = fraction[:, None] ** powers
            slope = (height_coefficients[:, 1:] * powers[1:] * terms[:, :-1]).sum(-1)
            fraction = np.nan_to_num(fraction - (height_coefficients * terms).sum(-1) / slope).clip(0, 1)
        gaps = np.linalg.norm((fraction[:, None, None] ** powers @ coefficients)[:, 0], axis=-1) / size
    return Returns((end - before - fraction) * spacing, gaps, end * spacing)


def last_lap(times: np.ndarray, points: np.ndarray, period: float) -> np.ndarray:
    """Interpolate the last lap so densely that every point of the orbit is near one of the results."""
    first = max(0, int(np.searchsorted(times, times[-1] - period)) - 6)
    curve = scipy.interpolate.make_interp_spline(times[first:], points[first:], 5)
    return np.asarray(curve(np.linspace(times[-1] - period, times[-1], 4 * (len(times) - first) + 2000)))


def settling_time(times: np.ndarray, points: np.ndarray, attractor: np.ndarray) -> float:
    """Find the time from which the `points` stay near those of the `attractor`.

    Near is within 1% of their largest distance from it, or of the attractor's own size if that is more.
    """
    centre = attractor.mean(0)
    targets = attractor - centre

    def distances(which: np.ndarray) -> np.ndarray:
        own = points[which] - centre
        squares = (targets**2).sum(-1) - 2 * own @ targets.T
        return np.asarray(np.sqrt(np.maximum(squares.min(-1) + (own**2).sum(-1), 0)))

    sampled = np.unique(np.geomspace(1, len(times), 100).round().astype(int) - 1)
    level = _SETTLED * max(distances(sampled).max(), _size(attractor))
    return float(times[_first_that_stays(lambda which: distances(which) > level, sampled)])


def _first_that_stays(is_far: Callable[[np.ndarray], np.ndarray], sampled: np.ndarray) -> int:
    """Find the record from which none is far. Try the `sampled` ones, and then more just after the last far one."""
    far = np.flatnonzero(is_far(sampled))
    if not len(far) or far[-1] == len(sampled) - 1:
        return int(sampled[-1]) if len(far) else 0
    between = np.unique(np.linspace(sampled[far[-1]], sampled[far[-1] + 1], 60).round().astype(int))
    return int(between[np.flatnonzero(is_far(between[:-1])).max(initial=0) + 1])


def _size(points: np.ndarray) -> float:
    """Return the root-mean-square distance of the points from their mean."""
    return float(np.sqrt(points.var(0).sum()))
