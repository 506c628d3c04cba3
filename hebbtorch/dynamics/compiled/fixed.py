"""Fixed steps in the compiled loop. The grid, the noise and every warning are those of the plain stepper."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.gradients import attach, blank_tape, leg_length
from hebbtorch.dynamics.compiled.history import History, TakenLeg
from hebbtorch.dynamics.compiled.legs import Stepping, numbered, places
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.dynamics.recorder import Saved
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.kernels import cache
from hebbtorch.kernels.structures import STATE, Records, Steps, Tape
from hebbtorch.solvers.fixed_steps import FixedStepper, Leg
from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.stability import is_due

# The loop returns to Python after this many multiplications, about a tenth of a second, so that Ctrl-C works.
BETWEEN_RETURNS = 2**31


class CompiledFixed(FixedStepper):
    """A `FixedStepper` whose steps run in the compiled loop.

    The loop holds no state between two calls, so a shallow copy is still a checkpoint. `base` is the
    network's own system, to which `system` may add tangent vectors. `arguments` go to `FixedStepper`, and
    `options` to `TimeLoop`.
    """

    def __init__(
        self,
        compiled: CompiledEquation,
        plan: RecordPlan,
        base: NetworkSystem,
        *arguments: Any,
        **options: Any,
    ) -> None:
        super().__init__(*arguments)
        self.compiled, self.plan = compiled, plan
        self.noise_buffers: list[Tensor] = []
        tableau = self.scheme.tableau
        self.stepping = Stepping(compiled, tableau, base.drive, base.noise_levels)
        self.loop = compiled.loop_for(base, tableau, patterns=plan.patterns, **options)
        self.longest_leg = min(
            self.longest_leg, max(1, BETWEEN_RETURNS // (self.loop.cost * len(tableau.nodes)))
        )
        # Compile everything here, so that a failure comes while the plain path can still take over.
        cache.address("fixed.advance", self.loop.dtype)
        if compiled.is_differentiated:
            cache.address("backward.retrace", self.loop.dtype)
            compiled.cell.compiled("adjoint")
            self.longest_leg = min(
                self.longest_leg, leg_length(compiled, tableau, self.grid.last - self.index)
            )

    def advance_through(self, times: np.ndarray, progress: Callable[[float], object]) -> Saved:
        """Advance to the grid point nearest to each time in turn, and return the records there."""
        return self.advance_through_points(self.grid.nearest(times), progress)

    def advance_through_points(self, points: np.ndarray, progress: Callable[[float], object]) -> Saved:
        """Advance to each of the increasing grid `points` in turn, and return the records there."""
        loop, compiled, start = self.loop, self.compiled, self.y
        history = History(compiled, self.stepping, loop)
        saved, records = self.plan.blank(loop, len(points))
        loop.slots[:, STATE] = compiled.by_member(start)
        loop.alive[:] = self.alive.numpy().ravel()
        if self.stability is not None:
            loop.slots[:, loop.loop.kept] = compiled.by_member(self.stability.centre)
        fits_one_leg = self.index == self.grid.first and self.grid.last - self.index <= self.longest_leg
        for leg in self._legs(int(points[-1])):
            record_places = places(leg.steps, points)
            if compiled.is_differentiated:
                if fits_one_leg and self.index == self.grid.last:
                    history.tape = blank_tape(compiled, len(record_places) * len(self.scheme.tableau.nodes))
                history.legs.append(TakenLeg(leg, record_places, loop.slots[:, STATE].clone()))
            self._run(self.stepping.table(leg, record_places), records, history.tape)
            progress(float(leg.steps.time[-1] + leg.steps.length[-1]))

        self._enter_piece(self.grid.just_after(self.t))
        if self.stability is not None:
            self.stability = replace(self.stability, centre=self._read(loop.loop.kept))
        self.alive, self.y = saved.alive[-1].clone(), self._read(STATE)
        if not self.alive.all():
            self.y = self._zero_diverged(self.y)
        if compiled.is_differentiated:
            saved.values["coordinates"] = attach(history, start, saved.values["coordinates"], saved.alive)
            self.y = saved.values["coordinates"][-1]
        return self.plan.finished(saved)

    def _legs(self, index: int) -> Iterator[Leg]:
        """Yield the legs up to the grid point `index`. An idle thread draws the next leg's noise meanwhile."""
        has_idle_thread = (
            self.loop.threads < torch.get_num_threads() and self.index + self.longest_leg < index
        )
        if self.noise is None or self.noise.generator is not None or not has_idle_thread:
            while self.index < index:
                yield self._next_leg(index)
            return
        with ThreadPoolExecutor(1) as helper:
            leg = self._next_leg(index)
            while self.index < index:
                following = helper.submit(self._next_leg, index)
                yield leg
                leg = following.result()
            yield leg

    def _noise_rows(self, noise: Noise, steps: int, like: Tensor) -> Tensor:
        """Draw the noise into two buffers in turn, since a new array for every leg would fragment the heap.

        A run with gradients does get new arrays, because the backward pass keeps them.
        """
        if self.compiled.is_differentiated:
            return noise.rows(steps, like, compiled=True)
        size = min(self.longest_leg, self.grid.last - self.grid.first) * like.numel()
        self.noise_buffers = self.noise_buffers[::-1] or [like.new_empty(size) for _ in range(2)]
        return noise.rows(steps, like, compiled=True, buffer=self.noise_buffers[0])

    def _run(self, steps: Steps, records: Records, tape: Tape | None) -> None:
        """Take one leg in the loop, and pass its stability checks on to `self.stability`."""
        stability = self.stability
        due = is_due(self.steps + np.arange(steps.count))
        if stability is not None:
            steps.checks = self.loop.new_zeros(int(due.sum()), 3, *self.compiled.batch)
            steps.check_places = numbered(due)
            steps.checks_before = stability.checks
        self.loop.run("fixed.advance", steps=steps, records=records, tape=tape)
        if stability is not None and due.any():  # ignore members that diverged before this run
            self.stability = stability.after(
                torch.where(self.began_alive, steps.held("checks"), 0), stability.centre
            )
        self.steps += steps.count
        self.evaluations += steps.count * len(self.scheme.tableau.nodes)

    def _read(self, slot: int) -> Tensor:
        """Copy one slot of every member out of the loop, in the shape of `y`."""
        return self.loop.slots[:, slot].clone(memory_format=torch.contiguous_format).view(self.y.shape)
