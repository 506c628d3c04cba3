"""The times of fixed steps. The plain path and the compiled loop both follow this table."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hebbtorch.solvers.clock import ROUNDING, count_steps, whole_steps

# For a map, a break within this relative distance of a step falls on it. Its time may be rounded to float32.
_MAP_ROUNDING = 3e-7
_AHEAD = 1024  # steps that are tabulated at once

Times = TypeVar("Times", float, np.ndarray)


class Steps(NamedTuple):
    """A table with an entry for each step. An interval of the grid takes several steps if breaks split it.

    Attributes:
        point: The index of the grid point at or before the step's start.
        time: The time at which the step starts.
        length: The step's length.
        piece: How many breaks lie at or before its start.
        interval: The length of its interval if the step is the last in that interval, and otherwise 0.
    """

    point: np.ndarray
    time: np.ndarray
    length: np.ndarray
    piece: np.ndarray
    interval: np.ndarray

    def part(self, first: int, last: int) -> "Steps":
        return Steps(*(column[first:last] for column in self))


class Grid:
    """The multiples of `h`, from `start` to `end`, which may cut the first and the last interval short.

    The grid starts at time zero whatever the run does, so a run in pieces takes the steps of the whole. Steps are split
    at `breaks`, unless they are those of a map.
    """

    def __init__(self, h: float, start: float, end: float, breaks: Sequence[float], *, is_map: bool) -> None:
        self.h = h
        self.start = start
        self.end = end
        self.breaks = np.array(breaks, float)
        self.is_map = is_map
        self.first = whole_steps(start, h)
        self.last = max(count_steps(end, h), self.first + 1)
        self._cached: tuple[int, int, Steps] | None = None  # two grid points, and the steps between them

    def time(self, index: int) -> float:
        return self.start if index == self.first else self.end if index == self.last else index * self.h

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """The index of the grid point nearest to each time."""
        rounded = np.minimum(np.rint(times / self.h), self.last)
        return np.where(times >= self.end, self.last, rounded).astype(np.int64)

    def just_after(self, t: Times) -> Times:
        """The latest time at which a break still counts as falling on `t`."""
        return t * (1 + (_MAP_ROUNDING if self.is_map else ROUNDING))

    def steps(self, first: int, last: int) -> Steps:
        """The steps between the grid points `first` and `last`."""
        if self._cached is None or not self._cached[0] <= first <= last <= self._cached[1]:
            reach = min(max(last, first + _AHEAD), self.last)
            self._cached = first, reach, self._tabulate(first, reach)
        known = self._cached[2]
        return known.part(*known.point.searchsorted((first, last)))

    def _tabulate(self, first: int, last: int) -> Steps:
        """Tabulate the steps between two grid points, splitting the intervals that hold a break."""
        index = np.arange(first, last)
        edges = np.arange(first, last + 1) * self.h
        edges[0], edges[-1] = self.time(first), self.time(last)
        interval = self._lengths(edges)
        breaks = self.breaks[slice(*self.breaks.searchsorted((edges[0], edges[-1])))]
        if len(breaks) and not self.is_map:
            owner = edges.searchsorted(breaks, "right") - 1  # the interval that holds each break
            before = np.maximum(edges[owner], np.append(-np.inf, breaks[:-1]))
            splits = (breaks > self.just_after(before)) & (breaks < edges[owner + 1] * (1 - ROUNDING))
            owner, breaks = owner[splits], breaks[splits]
            index = np.insert(index, owner, index[owner])
            interval = np.insert(interval, owner, 0)
            edges = np.insert(edges, owner + 1, breaks)
        pieces = self.breaks.searchsorted(self.just_after(edges[:-1]), "right")
        return Steps(index, edges[:-1], self._lengths(edges), pieces.astype(np.int64), interval)

    def _lengths(self, edges: np.ndarray) -> np.ndarray:
        """The gaps between `edges`. One that equals `h` up to rounding is returned as exactly `h`."""
        starts, ends = edges[:-1], edges[1:]
        return np.where(abs(starts + self.h - ends) <= ROUNDING * ends, self.h, ends - starts)
