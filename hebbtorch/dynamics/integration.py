"""Drive a stepper through a run's schedule, with its records, callbacks and checkpoints."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
import torch.utils.checkpoint
from torch import Tensor
from tqdm import tqdm

from hebbtorch._precision import no_autocast
from hebbtorch.dynamics.recorder import Recorder
from hebbtorch.dynamics.schedule import Schedule
from hebbtorch.dynamics.snapshot import Snapshot
from hebbtorch.solvers.stepper import Stepper

Callback: TypeAlias = Callable[[float, dict[str, Tensor]], object]
"""A function `f(time, records)` that a run calls at each saved time.

It gets the time as a float, and a dict of that time's records, each of shape `(*batch, ...)`.
"""

Monitor: TypeAlias = Callable[[Tensor, dict[str, Tensor]], object]
"""A function `f(times, records)` that a run calls with each new block of records.

It gets a float64 tensor of times, and a dict of records, each of shape `(time, *batch, ...)`.
"""

Progress: TypeAlias = Callable[[float], object]


class Block(NamedTuple):
    """Consecutive records of a run.

    Attributes:
        times: Their times, in the user's unit.
        records: Each record by name, with time as its first axis.
        y: The solver's coordinates at the last time.
        state: The network's state at that time, or None if it can be computed from `y` later. It cannot if a
            callback may edit the patterns, to which the coordinates refer.
    """

    times: Sequence[float]
    records: dict[str, Tensor]
    y: Tensor
    state: Tensor | None

    def last_records(self) -> dict[str, Tensor]:
        return {name: values[-1] for name, values in self.records.items()}


class RunOptions(NamedTuple):
    """The user's options that make a run pause between records.

    Attributes:
        until: The condition that ends the run, if any.
        calls_user: Whether there is a callback or an `until`, which must see each record before the next
            step.
        checkpoint: Whether the run is checkpointed.
        snapshot: The network at the start. It is taken only for a callback, an `until` or checkpoints.
    """

    until: Callback | None
    calls_user: bool
    checkpoint: bool
    snapshot: Snapshot | None


class Integration:
    """Takes `stepper` through a schedule, starting at the first record that `recorder` does not have yet.

    It stops early if `until` is true, or if the user's code has edited the network. Checkpointing replaces
    the attribute `stepper`, so read that only after the run.

    Attributes:
        reason: Why the run is not in the compiled loop, or None if it is.
        was_edited: Whether it stopped for an edit. A new integration must then go on from its last block.
    """

    def __init__(
        self, stepper: Stepper, schedule: Schedule, recorder: Recorder, watch: RunOptions, reason: str | None
    ) -> None:
        self.stepper = stepper
        self.schedule = schedule
        self.recorder = recorder
        self.watch = watch
        self.reason = reason
        self.end_time = math.inf  # the time at which `until` was true
        self.checked_time = -math.inf  # the last time for which `until` was called
        self.was_edited = False

    def blocks(self, initial: Tensor, progress: Progress) -> Iterator[Block]:
        """Integrate from the state `initial` and yield the records. `progress` is told the time reached."""
        time, self.progress = self.schedule.start, progress
        if not self.recorder.filled:
            records = _with_time_axis(self.recorder.measure_state(time, initial, self.stepper.alive))
            state = initial.clone() if self.watch.calls_user else initial
            first = Block([time], records, self.stepper.y, state)
            yield first
            if self._ends(first):
                return
        if not self.watch.checkpoint:
            yield from self._visit(self.stepper, self._all_stops())
            return
        self.stepper = self.stepper.fork()  # the backward pass must not find a user's generator moved on
        for stops in self._segments():
            self.stepper, blocks = torch.utils.checkpoint.checkpoint(
                self._segment, self.stepper, stops, use_reentrant=False
            )
            yield from blocks
            if self.watch.calls_user and self._is_stale():
                raise ValueError(
                    "The network was changed during the run, and checkpoint=True needs it as it was. "
                    "Leave checkpoint out, or run in pieces."
                )
            if self.end_time < math.inf:
                return

    def _all_stops(self) -> Iterable[Any]:
        """The stops after the last stored record."""
        (done,) = self.schedule.times(range(self.recorder.filled - 1, self.recorder.filled))
        return itertools.dropwhile(lambda stop: stop.time <= done, self.schedule.stops())

    def _segments(self) -> Iterable[Iterable[Any]]:
        """The stops, grouped into the segments that are checkpointed."""
        return (
            list(stops) for _, stops in itertools.groupby(self.schedule.stops(), self.schedule.segment_of)
        )

    @no_autocast
    def _segment(self, start: Stepper, stops: Iterable[Any]) -> tuple[Stepper, list[Block]]:
        """Integrate one segment on a copy of the stepper, so that the backward pass can repeat it."""
        assert self.watch.snapshot is not None
        with self.watch.snapshot.restored():
            twin = start.fork()
            return twin, list(self._visit(twin, stops))

    def _visit(self, stepper: Any, stops: Any) -> Iterator[Block]:
        """Advance `stepper` to each stop, and yield the records of those that are saved."""
        for time, saved in stops:
            y = stepper.advance(time / self.schedule.tau)
            self.progress(time)
            if saved:
                block = self._block([time], _with_time_axis(self.recorder.measure(time, y, stepper)), y)
                yield block
                if self._ends(block):
                    return

    def _block(self, times: Sequence[float], records: dict[str, Tensor], y: Tensor) -> Block:
        may_be_edited = self.watch.calls_user and not self.watch.checkpoint
        return Block(times, records, y, self.recorder.system.state(y) if may_be_edited else None)

    def _is_stale(self) -> bool:
        """Whether the network has been edited, so that the equation in use is out of date.

        An equation that calls the network at every evaluation (`calls_network`) is never out of date.
        """
        snapshot = self.watch.snapshot
        return (
            snapshot is not None and not self.recorder.system.equation.calls_network and snapshot.is_stale()
        )

    def _ends(self, block: Block) -> bool:
        """Whether to stop after `block`, because `until` is true or the network was edited.

        `until` is called only once for each record, even when the backward pass repeats a segment.
        """
        time, watch = block.times[-1], self.watch
        if watch.until is not None and time > self.checked_time:
            self.checked_time = time
            with torch.no_grad():
                answer = watch.until(time, block.last_records())
            if math.prod(getattr(answer, "shape", ())) != 1:
                raise ValueError("until returned several values. Return one, as with .all() or .any().")
            self.end_time = time if answer else math.inf
        if watch.calls_user and not watch.checkpoint and time < min(self.end_time, self.schedule.end):
            self.was_edited = self._is_stale()
        return time >= self.end_time or self.was_edited


def _with_time_axis(records: dict[str, Tensor]) -> dict[str, Tensor]:
    """Give each record a leading time axis of length 1."""
    return {name: value[None] for name, value in records.items()}


def progress_bar(label: str, total: float, shown: bool) -> tqdm:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total * (1 + 1e-9), disable=not shown, leave=False, bar_format=layout)
