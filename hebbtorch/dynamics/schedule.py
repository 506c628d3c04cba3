"""When a run stops to record."""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hebbtorch.solvers.clock import count_steps


class Stop(NamedTuple):
    """A time at which a run pauses, and whether it saves a record there."""

    time: float
    saved: bool


class Schedule:
    """The times of a run's records and of its other stops, in the user's unit.

    There are `count` records: one at each end, and between them one every `spacing`, counted from `origin`.
    Further stops cut the run into `segments` equal parts. Those are what a checkpointed run integrates again,
    and they keep the progress bar moving between distant records.
    """

    def __init__(self, start: float, end: float, origin: float, spacing: float, tau: float) -> None:
        self.start, self.end, self.origin, self.spacing, self.tau = start, end, origin, spacing, tau
        # The rounding error of `end - origin` grows with the start time, and must not add a record.
        self.count = count_steps(end - origin - 1e-13 * start, spacing) + 1
        self.segments = max(1, math.ceil(2 * math.sqrt((end - start) / tau)))

    def times(self, records: range) -> np.ndarray:
        """The times of the records with those indices."""
        times = self.origin + np.arange(records.start, records.stop) * self.spacing
        if records.start == 0:
            times[0] = self.start
        if records.stop == self.count:
            times[-1] = self.end
        return times

    def stops(self) -> Iterator[Stop]:
        """All stops after the start, in order of time."""
        span = self.end - self.start
        saves = (Stop(self.origin + k * self.spacing, True) for k in range(1, self.count - 1))
        ends = (Stop(self.start + span * k / self.segments, False) for k in range(1, self.segments))
        return heapq.merge(saves, ends, [Stop(self.end, True)])

    def segment_of(self, stop: Stop) -> int:
        """The number of the segment that holds `stop`. A stop on a boundary belongs to the earlier one."""
        return math.ceil((stop.time - self.start) / (self.end - self.start) * self.segments - 1e-9)
