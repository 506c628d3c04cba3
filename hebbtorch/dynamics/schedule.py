"""When a run stops to record, and the integration from stop to stop."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeAlias

import torch
import torch.utils.checkpoint
from torch import Tensor
from tqdm import tqdm

from hebbtorch._precision import no_autocast
from hebbtorch.dynamics.recorder import Recorder
from hebbtorch.solvers.clock import count_steps
from hebbtorch.solvers.stepper import Stepper

Callback: TypeAlias = Callable[[float, dict[str, Tensor]], object]


class Stop(NamedTuple):
    time: float
    saved: bool


class Row(NamedTuple):
    """A stop's records, if it is saved, and its coordinates."""

    time: float
    records: dict[str, Tensor] | None
    y: Tensor


class Schedule:
    """`count` records, at both ends and `spacing` apart from `origin`, and stops that cut the run into segments.

    The segments are the checkpoints, and keep the progress bar moving between distant records.
    """

    def __init__(self, start: float, end: float, origin: float, spacing: float, tau: float) -> None:
        self.start, self.end, self.origin, self.spacing, self.tau = start, end, origin, spacing, tau
        # A late clock has coarser rounding than the span alone would show.
        self.count = count_steps(end - origin - 1e-13 * start, spacing) + 1
        self.segments = max(1, math.ceil(2 * math.sqrt((end - start) / tau)))

    def times(self, count: int) -> Tensor:
        """Of the first so many records."""
        times = self.origin + torch.arange(count, dtype=torch.float64, device="cpu") * self.spacing
        times[0] = self.start
        if count == self.count:
            times[-1] = self.end
        return times

    def stops(self) -> Iterator[Stop]:
        """All after the start."""
        span = self.end - self.start
        saves = (Stop(self.origin + k * self.spacing, True) for k in range(1, self.count - 1))
        ends = (Stop(self.start + span * k / self.segments, False) for k in range(1, self.segments))
        return heapq.merge(saves, ends, [Stop(self.end, True)])

    def segment_of(self, stop: Stop) -> int:
        return math.ceil((stop.time - self.start) / (self.end - self.start) * self.segments - 1e-9)


class Integration:
    """Takes `stepper` through a schedule, or `until` says to end. Checkpoints replace the stepper, so read it afterwards."""

    def __init__(
        self, stepper: Stepper, schedule: Schedule, recorder: Recorder, until: Callback | None
    ) -> None:
        if until is not None and not callable(until):
            raise TypeError(
                f"until={until!r} is not a function. Pass f(time, records), which is true to stop."
            )
        self.stepper, self.schedule, self.recorder, self.until = stepper, schedule, recorder, until
        self.ended = math.inf  # the time at which `until` was true
        self.asked = -math.inf

    def rows(self, initial: Tensor, *, checkpoint: bool) -> Iterator[Row]:
        time = self.schedule.start
        first = Row(time, self.recorder.measure_state(time, initial, self.stepper.alive), self.stepper.y)
        yield first
        if self._ends(first):
            return
        if not checkpoint:
            yield from self._visit(self.stepper, self.schedule.stops())
            return
        for _, stops in itertools.groupby(self.schedule.stops(), self.schedule.segment_of):
            self.stepper, rows = torch.utils.checkpoint.checkpoint(
                self._segment, self.stepper, list(stops), use_reentrant=False
            )
            yield from rows
            if self.ended < math.inf:
                return

    @no_autocast
    def _segment(self, start: Stepper, stops: list[Stop]) -> tuple[Stepper, list[Row]]:
        twin = start.fork()
        return twin, list(self._visit(twin, stops))

    def _visit(self, stepper: Stepper, stops: Iterable[Stop]) -> Iterator[Row]:
        for time, saved in stops:
            y = stepper.advance(time / self.schedule.tau)
            row = Row(time, self.recorder.measure(time, y, stepper) if saved else None, y)
            yield row
            if self._ends(row):
                return

    def _ends(self, row: Row) -> bool:
        """`until` is asked once for each record, although a checkpoint comes by again."""
        if self.until is not None and row.records is not None and row.time > self.asked:
            self.asked = row.time
            with torch.no_grad():
                answer = self.until(row.time, row.records)
            if math.prod(getattr(answer, "shape", ())) != 1:
                raise ValueError("until returned several values. Return one, as with .all() or .any().")
            self.ended = row.time if answer else math.inf
        return row.records is not None and row.time >= self.ended


def progress_bar(label: str, total: float, shown: bool) -> tqdm:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total * (1 + 1e-9), disable=not shown, leave=False, bar_format=layout)
