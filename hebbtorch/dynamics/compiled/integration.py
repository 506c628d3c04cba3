"""A run in the compiled loop, a block of records at a time."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from hebbtorch.dynamics.compiled.adaptive import CompiledAdaptive
from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.fixed import BETWEEN_RETURNS, CompiledFixed
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.dynamics.integration import Block, Integration, Watch
from hebbtorch.dynamics.methods import Adaptive, Fixed
from hebbtorch.dynamics.recorder import Recorder
from hebbtorch.dynamics.schedule import Schedule
from hebbtorch.dynamics.snapshot import runs_users_code

_BLOCK = 2**20  # numbers in a block of records
_FIRST_BLOCK = 64  # records


class CompiledIntegration(Integration):
    stepper: CompiledFixed | CompiledAdaptive

    def __init__(
        self,
        compiled: CompiledEquation,
        solver: Adaptive | Fixed,
        schedule: Schedule,
        recorder: Recorder,
        watch: Watch,
    ) -> None:
        system, names = recorder.system, recorder.left_to_the_loop(differentiated=compiled.is_differentiated)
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
        is_open = watch.calls_user and runs_users_code(compiled.equation.cell)
        self.compiled, self.cell_marks = compiled, compiled.cell_marks() if is_open else None

        written = system.start.shape[-1] if "coordinates" in names else 1
        each = solver.start.state.shape[-1] if recorder.needs_state else max(plan.patterns, written)
        self.longest = 1 if watch.calls_user else max(1, _BLOCK // (compiled.batch.numel() * each))

    def _is_stale(self) -> bool:
        """The plain path would also see a change of anything else that a user's cell reads."""
        return super()._is_stale() or (
            self.cell_marks is not None and self.compiled.cell_marks() != self.cell_marks
        )

    def _all_stops(self) -> range:
        """The numbers of the records."""
        return range(self.recorder.filled, self.schedule.count)

    def _segments(self) -> Iterable[range]:
        """Each ends on a record. Within one, the loop's backward pass keeps little anyway."""
        count, length = self.schedule.count, math.ceil((self.schedule.count - 1) / self.schedule.segments)
        return (range(first, min(first + length, count)) for first in range(1, count, length))

    def _visit(self, stepper: CompiledFixed | CompiledAdaptive, records: range) -> Iterator[Block]:
        tau, length = self.schedule.tau, min(_FIRST_BLOCK, self.longest)
        while records:
            if self.compiled.is_differentiated and not self.watch.calls_user:
                length = len(records)  # each block is a node of autograd's, so they are as few as can be
            times, before = self.schedule.times(records[:length]), stepper.evaluations
            saved = stepper.advance_through(times / tau, lambda t: self.progress(t * tau))
            reached, records = times[: len(saved.alive)].tolist(), records[len(saved.alive) :]
            yield (block := self._block(reached, self.recorder.measure_block(reached, saved), stepper.y))
            if self._ends(block):
                return
            work = max(1, stepper.evaluations - before) * stepper.loop.cost
            length = max(1, min(self.longest, 16 * length, length * BETWEEN_RETURNS // work))
