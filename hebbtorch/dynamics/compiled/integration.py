"""A run in the compiled loop, a block of records at a time."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from hebbtorch.dynamics.compiled.adaptive import CompiledAdaptive
from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.fixed import BETWEEN_RETURNS, CompiledFixed
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.dynamics.integration import Block, Integration, RunOptions
from hebbtorch.dynamics.methods import Adaptive, Fixed
from hebbtorch.dynamics.recorder import Recorder
from hebbtorch.dynamics.schedule import Schedule
from hebbtorch.dynamics.snapshot import runs_users_code

_BLOCK = 2**20  # numbers in a block of records
_FIRST_BLOCK = 64  # records


class CompiledIntegration(Integration):
    """An `Integration` whose stepper fills in many records in each call of the compiled loop."""

    stepper: CompiledFixed | CompiledAdaptive

    def __init__(
        self,
        compiled: CompiledEquation,
        solver: Adaptive | Fixed,
        schedule: Schedule,
        recorder: Recorder,
        watch: RunOptions,
    ) -> None:
        system = recorder.system
        names = recorder.arrays_for_loop(differentiated=compiled.is_differentiated)
        readout = recorder.readout() if names & {"overlaps", "correlations"} else None
        plan = RecordPlan(compiled, names, readout, recorder.populations)
        if isinstance(solver, Fixed):
            stepper: Any = solver.stepper(
                functools.partial(CompiledFixed, compiled, plan, system), system, schedule.end
            )
        else:
            stepper = solver.stepper(
                functools.partial(CompiledAdaptive, compiled, plan), system, schedule.end
            )
        super().__init__(stepper, schedule, recorder, watch, None)
        self.compiled = compiled
        cell_may_change = watch.calls_user and runs_users_code(compiled.equation.cell)
        self.cell_fingerprint = compiled.cell_fingerprint() if cell_may_change else None

        coordinates = system.start.shape[-1] if "coordinates" in names else 1
        width = solver.start.state.shape[-1] if recorder.needs_state else max(plan.patterns, coordinates)
        self.longest_block = 1 if watch.calls_user else max(1, _BLOCK // (compiled.batch.numel() * width))

    def _is_stale(self) -> bool:
        """Also trace a user's cell again, since the plain path would see a change in anything that it reads."""
        return super()._is_stale() or (
            self.cell_fingerprint is not None and self.compiled.cell_fingerprint() != self.cell_fingerprint
        )

    def _all_stops(self) -> range:
        """The indices of the records that are still missing. The loop stops nowhere else."""
        return range(self.recorder.filled, self.schedule.count)

    def _segments(self) -> Iterable[range]:
        """Split the records into checkpointed segments.

        A segment ends on a record however long that makes it, since the compiled backward pass needs little
        memory.
        """
        count = self.schedule.count
        length = math.ceil((self.schedule.count - 1) / self.schedule.segments)
        return (range(first, min(first + length, count)) for first in range(1, count, length))

    def _visit(self, stepper: CompiledFixed | CompiledAdaptive, records: range) -> Iterator[Block]:
        tau, length = self.schedule.tau, min(_FIRST_BLOCK, self.longest_block)
        while records:
            if self.compiled.is_differentiated and not self.watch.calls_user:
                length = len(records)  # each block adds a node to autograd's graph, so take only one
            times = self.schedule.times(records[:length])
            before = stepper.evaluations
            saved = stepper.advance_through(times / tau, lambda t: self.progress(t * tau))
            reached = times[: len(saved.alive)].tolist()
            records = records[len(saved.alive) :]
            block = self._block(reached, self.recorder.measure_block(reached, saved), stepper.y)
            yield block
            if self._ends(block):
                return
            # Size the next block so that the loop returns to Python several times a second.
            work = max(1, stepper.evaluations - before) * stepper.loop.cost
            length = max(1, min(self.longest_block, 16 * length, length * BETWEEN_RETURNS // work))
