"""The geometry of one recorded trajectory: where it comes back to its end, and when it settled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

CLOSED = 1e-3  # of the trajectory's size: a return this near closes the orbit
_WINDOW = np.arange(-2, 4)  # records round a crossing, through which a polynomial goes
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_WINDOW, increasing=True))
_SETTLED = 0.01


class Returns(NamedTuple):
    """The times, counted back from the end, at which a trajectory crossed the plane through its end, the latest first.

    `gaps` are the distances from the end there, as shares of the trajectory's size, and `span` is the whole record's length.
    """

    ago: np.ndarray
    gaps: np.ndarray
    span: float

    def closed_laps(self) -> tuple[float, float] | None:
        """The period, and how long the orbit has been closed, if that is two laps or more."""
        ago = self.ago[self.gaps < CLOSED]
        if len(ago) < 2:
            return None
        laps = int(np.cumprod(np.abs(np.diff(ago, prepend=0) / ago[0] - 1) < 0.01).sum())
        return (ago[laps - 1] / laps, ago[laps - 1]) if laps > 1 else None

    def fill_a_surface(self) -> bool:
        """Whether it never closes, and yet came nearer long ago than lately. One that shrinks or drifts does not."""
        lately, long_ago = self.gaps[self.ago < self.span / 16], self.gaps[self.ago > self.span / 2]
        if len(lately) < 3 or not len(long_ago) or self.closed_laps() is not None:
            return False
        return bool(long_ago.min() < min(lately.min() / 2, 0.05))


def returns(points: np.ndarray, spacing: float) -> Returns:
    """Of evenly spaced `points`, (time, coordinate). The plane lies across the motion, just before the last of them."""
    end = len(points) - 1 - _WINDOW[-1]
    offsets, normal = points - points[end], points[end + 1] - points[end - 1]
    heights, size = offsets @ normal, _size(points[end // 2 :])
    before = np.flatnonzero((heights[: end - 1] < 0) & (heights[1:end] >= 0))[::-1]
    before = before[before >= -_WINDOW[0]]
    coefficients = _TO_COEFFICIENTS @ offsets[before[:, None] + _WINDOW]
    of_height, powers = coefficients @ normal, np.arange(len(_WINDOW))
    share = heights[before] / (heights[before] - heights[before + 1])
    with np.errstate(all="ignore"):
        for _ in range(4):  # Newton's method, for the time between two records
            terms = share[:, None] ** powers
            slope = (of_height[:, 1:] * powers[1:] * terms[:, :-1]).sum(-1)
            share = np.nan_to_num(share - (of_height * terms).sum(-1) / slope).clip(0, 1)
        gaps = np.linalg.norm((share[:, None, None] ** powers @ coefficients)[:, 0], axis=-1) / size
    return Returns((end - before - share) * spacing, gaps, end * spacing)


def last_lap(times: np.ndarray, points: np.ndarray, period: float) -> np.ndarray:
    """So many points on it that every point of the orbit has one near."""
    first = max(0, int(np.searchsorted(times, times[-1] - period)) - 6)
    curve = scipy.interpolate.make_interp_spline(times[first:], points[first:], 5)
    return np.asarray(curve(np.linspace(times[-1] - period, times[-1], 4 * (len(times) - first) + 2000)))


def settling_time(times: np.ndarray, points: np.ndarray, attractor: np.ndarray) -> float:
    """From when on it stays within 1% of its largest distance from the `attractor`'s points, or of their own size."""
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
    """Look at the `sampled` records, and then closely at those after the last that is far."""
    far = np.flatnonzero(is_far(sampled))
    if not len(far) or far[-1] == len(sampled) - 1:
        return int(sampled[-1]) if len(far) else 0
    between = np.unique(np.linspace(sampled[far[-1]], sampled[far[-1] + 1], 60).round().astype(int))
    return int(between[np.flatnonzero(is_far(between[:-1])).max(initial=0) + 1])


def _size(points: np.ndarray) -> float:
    return float(np.sqrt(points.var(0).sum()))
