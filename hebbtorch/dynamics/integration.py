"""A run from stop to stop."""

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
Monitor: TypeAlias = Callable[[Tensor, dict[str, Tensor]], object]
Progress: TypeAlias = Callable[[float], object]


class Block(NamedTuple):
    """The records at some `times`, along their first axis, and the coordinates at the last.

    `state` is what those stand for. It is worked out at once if the user's code may change the patterns next.
    """

    times: Sequence[float]
    records: dict[str, Tensor]
    y: Tensor
    state: Tensor | None

    def last_records(self) -> dict[str, Tensor]:
        return {name: values[-1] for name, values in self.records.items()}


class Watch(NamedTuple):
    """How the user's code takes part in a run.

    Attributes:
        calls_user: Whether there is a callback or an `until`, which must see each record before the next step.
        snapshot: Of the network, wherever that code or a checkpoint's second pass may find it changed.
    """

    until: Callback | None
    calls_user: bool
    checkpoint: bool
    snapshot: Snapshot | None


class Integration:
    """Takes `stepper` through a schedule, from the first record that `recorder` lacks.

    It stops early if `until` says so, or if the user's code has changed the network. Checkpoints replace the stepper, so
    read it afterwards.

    Attributes:
        reason: Why it is not in the compiled loop.
        was_edited: Whether it stopped for such a change, so that another must go on from its last block.
    """

    def __init__(
        self, stepper: Stepper, schedule: Schedule, recorder: Recorder, watch: Watch, reason: str | None
    ) -> None:
        self.stepper, self.schedule, self.recorder, self.watch, self.reason = (
            stepper,
            schedule,
            recorder,
            watch,
            reason,
        )
        self.ended = math.inf  # the time at which `until` was true
        self.asked, self.was_edited = -math.inf, False

    def blocks(self, initial: Tensor, progress: Progress) -> Iterator[Block]:
        """`progress` is told the time now and then."""
        time, self.progress = self.schedule.start, progress
        if not self.recorder.filled:
            records = _of_one(self.recorder.measure_state(time, initial, self.stepper.alive))
            yield (
                first := Block(
                    [time], records, self.stepper.y, initial.clone() if self.watch.calls_user else initial
                )
            )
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
            if self.ended < math.inf:
                return

    def _all_stops(self) -> Iterable[Any]:
        (done,) = self.schedule.times(range(self.recorder.filled - 1, self.recorder.filled))
        return itertools.dropwhile(lambda stop: stop.time <= done, self.schedule.stops())

    def _segments(self) -> Iterable[Iterable[Any]]:
        return (
            list(stops) for _, stops in itertools.groupby(self.schedule.stops(), self.schedule.segment_of)
        )

    @no_autocast
    def _segment(self, start: Stepper, stops: Iterable[Any]) -> tuple[Stepper, list[Block]]:
        assert self.watch.snapshot is not None
        with self.watch.snapshot.restored():
            twin = start.fork()
            return twin, list(self._visit(twin, stops))

    def _visit(self, stepper: Any, stops: Any) -> Iterator[Block]:
        for time, saved in stops:
            y = stepper.advance(time / self.schedule.tau)
            self.progress(time)
            if saved:
                yield (block := self._block([time], _of_one(self.recorder.measure(time, y, stepper)), y))
                if self._ends(block):
                    return

    def _block(self, times: Sequence[float], records: dict[str, Tensor], y: Tensor) -> Block:
        may_be_edited = self.watch.calls_user and not self.watch.checkpoint
        return Block(times, records, y, self.recorder.system.state(y) if may_be_edited else None)

    def _is_stale(self) -> bool:
        """A network that is followed is called anew at every evaluation, so nothing of it can be stale."""
        snapshot = self.watch.snapshot
        return snapshot is not None and not self.recorder.system.equation.is_followed and snapshot.is_stale()

    def _ends(self, block: Block) -> bool:
        """`until` is asked once for each record, although a checkpoint comes by again."""
        time, watch = block.times[-1], self.watch
        if watch.until is not None and time > self.asked:
            self.asked = time
            with torch.no_grad():
                answer = watch.until(time, block.last_records())
            if math.prod(getattr(answer, "shape", ())) != 1:
                raise ValueError("until returned several values. Return one, as with .all() or .any().")
            self.ended = time if answer else math.inf
        if watch.calls_user and not watch.checkpoint and time < min(self.ended, self.schedule.end):
            self.was_edited = self._is_stale()
        return time >= self.ended or self.was_edited


def _of_one(records: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value[None] for name, value in records.items()}


def progress_bar(label: str, total: float, shown: bool) -> tqdm:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total * (1 + 1e-9), disable=not shown, leave=False, bar_format=layout)
