"""Where fixed steps fall. The plain and the compiled loop both walk this table."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hebbtorch.solvers.clock import ROUNDING, count_steps, whole_steps

_ROW_TIMES = 3e-7  # a map takes rows whose times were rounded to float32 as falling on its steps
_AHEAD = 1024  # steps that are worked out at once

Times = TypeVar("Times", float, np.ndarray)


class Steps(NamedTuple):
    """An entry for each step. One interval of the grid takes several if breaks split it.

    Attributes:
        point: The index of the grid point at or before the step.
        piece: How many breaks lie before the step.
        interval: The length of its interval if the step completes that, and otherwise 0.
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
        self.h, self.start, self.end, self.breaks, self.is_map = (
            h,
            start,
            end,
            np.array(breaks, float),
            is_map,
        )
        self.first = whole_steps(start, h)
        self.last = max(count_steps(end, h), self.first + 1)
        self._known: tuple[int, int, Steps] | None = None

    def time(self, index: int) -> float:
        return self.start if index == self.first else self.end if index == self.last else index * self.h

    def nearest(self, times: np.ndarray) -> np.ndarray:
        """The index of the grid point for each time."""
        return np.where(times >= self.end, self.last, np.minimum(np.rint(times / self.h), self.last)).astype(
            np.int64
        )

    def just_after(self, t: Times) -> Times:
        """A break up to this time counts as falling on `t`."""
        return t * (1 + (_ROW_TIMES if self.is_map else ROUNDING))

    def steps(self, first: int, last: int) -> Steps:
        """Those between two grid points."""
        if self._known is None or not self._known[0] <= first <= last <= self._known[1]:
            reach = min(max(last, first + _AHEAD), self.last)
            self._known = first, reach, self._work_out(first, reach)
        known = self._known[2]
        return known.part(*known.point.searchsorted((first, last)))

    def _work_out(self, first: int, last: int) -> Steps:
        index, edges = np.arange(first, last), np.arange(first, last + 1) * self.h
        edges[0], edges[-1] = self.time(first), self.time(last)
        interval = self._lengths(edges)
        breaks = self.breaks[slice(*self.breaks.searchsorted((edges[0], edges[-1])))]
        if len(breaks) and not self.is_map:
            owner = edges.searchsorted(breaks, "right") - 1
            before = np.maximum(edges[owner], np.append(-np.inf, breaks[:-1]))
            splits = (breaks > self.just_after(before)) & (breaks < edges[owner + 1] * (1 - ROUNDING))
            owner, breaks = owner[splits], breaks[splits]
            index, interval = np.insert(index, owner, index[owner]), np.insert(interval, owner, 0)
            edges = np.insert(edges, owner + 1, breaks)
        pieces = self.breaks.searchsorted(self.just_after(edges[:-1]), "right")
        return Steps(index, edges[:-1], self._lengths(edges), pieces.astype(np.int64), interval)

    def _lengths(self, edges: np.ndarray) -> np.ndarray:
        starts, ends = edges[:-1], edges[1:]
        return np.where(abs(starts + self.h - ends) <= ROUNDING * ends, self.h, ends - starts)
