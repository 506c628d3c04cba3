"""When a run stops to record, and the walk from stop to stop."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import torch
import torch.utils.checkpoint
from torch import Tensor
from tqdm import tqdm

from hebbtorch import _memory
from hebbtorch._precision import no_autocast
from hebbtorch.dynamics.recorder import Recorder
from hebbtorch.dynamics.stepper import Stepper, count_steps

Row: TypeAlias = tuple[float, dict[str, Tensor] | None]


class Stop(NamedTuple):
    time: float
    saved: bool


class Schedule:
    """`count` records, `spacing` apart and at the end, and stops that cut the run into segments.

    The segments are the checkpoints, and keep the progress bar moving between distant records.
    """

    def __init__(self, duration: float, spacing: float, tau: float, like: Tensor) -> None:
        self.duration, self.spacing, self.tau = duration, spacing, tau
        self.count, self.segments = (
            count_steps(duration, spacing) + 1,
            math.ceil(2 * math.sqrt(duration / tau)),
        )
        _memory.require(
            "Record times", (self.count,), like, "Raise save_every or shorten the duration.", copies=4
        )

    def times(self) -> Tensor:
        times = torch.arange(self.count, dtype=torch.float64, device="cpu") * self.spacing
        times[-1] = self.duration
        return times

    def stops(self) -> Iterator[Stop]:
        """All after the start."""
        saves = (Stop(k * self.spacing, True) for k in range(1, self.count - 1))
        ends = (Stop(self.duration * k / self.segments, False) for k in range(1, self.segments))
        return heapq.merge(saves, ends, [Stop(self.duration, True)])

    def segment_of(self, stop: Stop) -> int:
        return math.ceil(stop.time / self.duration * self.segments - 1e-9)


class Walk:
    """Takes `stepper` through a schedule. Checkpoints replace the stepper, so read it afterwards."""

    def __init__(self, stepper: Stepper, schedule: Schedule, recorder: Recorder) -> None:
        self.stepper, self.schedule, self.recorder = stepper, schedule, recorder

    def rows(self, initial: Tensor, *, checkpoint: bool) -> Iterator[Row]:
        yield 0.0, self.recorder.measure_currents(0.0, initial, self.stepper.alive)
        if not checkpoint:
            yield from self._visit(self.stepper, self.schedule.stops())
            return
        for _, stops in itertools.groupby(self.schedule.stops(), self.schedule.segment_of):
            self.stepper, rows = torch.utils.checkpoint.checkpoint(
                self._segment, self.stepper, list(stops), use_reentrant=False
            )
            yield from rows

    @no_autocast
    def _segment(self, start: Stepper, stops: list[Stop]) -> tuple[Stepper, list[Row]]:
        twin = start.fork()
        return twin, list(self._visit(twin, stops))

    def _visit(self, stepper: Stepper, stops: Iterable[Stop]) -> Iterator[Row]:
        for time, saved in stops:
            y = stepper.advance(time / self.schedule.tau)
            yield time, self.recorder.measure(time, y, stepper) if saved else None


def progress_bar(label: str, total: float, shown: bool) -> tqdm:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total * (1 + 1e-9), disable=not shown, leave=False, bar_format=layout)
