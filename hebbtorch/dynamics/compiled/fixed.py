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
from hebbtorch.dynamics.compiled.history import History, Taken
from hebbtorch.dynamics.compiled.legs import Stepping, numbered, places
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.dynamics.recorder import Saved
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.kernels import cache
from hebbtorch.kernels.structures import STATE, Records, Steps, Tape
from hebbtorch.solvers.fixed_steps import FixedStepper, Leg
from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.stability import is_due

BETWEEN_RETURNS = 2**31  # multiplications; about a tenth of a second, after which Python can see a Ctrl-C


class CompiledFixed(FixedStepper):
    """The loop holds no state between two calls, so a shallow copy is still a checkpoint.

    `base` is the network's own system, which `system` may add tangent vectors to. `options` are those of `TimeLoop`.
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
        self.rooms: list[Tensor] = []
        tableau = self.scheme.tableau
        self.stepping = Stepping(compiled, tableau, base.drive, base.noise_levels)
        self.loop = compiled.loop_for(base, tableau, patterns=plan.patterns, **options)
        self.longest_leg = min(
            self.longest_leg, max(1, BETWEEN_RETURNS // (self.loop.cost * len(tableau.nodes)))
        )
        # Whatever cannot be compiled must show now, while the plain path can still take over.
        cache.address("fixed.advance", self.loop.dtype)
        if compiled.is_differentiated:
            cache.address("backward.retrace", self.loop.dtype)
            compiled.cell.compiled("adjoint")
            self.longest_leg = min(
                self.longest_leg, leg_length(compiled, tableau, self.grid.last - self.index)
            )

    def advance_through(self, times: np.ndarray, progress: Callable[[float], object]) -> Saved:
        """Go on to the grid point nearest to each time, and fill in the records there."""
        return self.advance_through_points(self.grid.nearest(times), progress)

    def advance_through_points(self, points: np.ndarray, progress: Callable[[float], object]) -> Saved:
        loop, compiled, start = self.loop, self.compiled, self.y
        history, (saved, records) = History(compiled, self.stepping, loop), self.plan.blank(loop, len(points))
        loop.slots[:, STATE], loop.alive[:] = compiled.by_member(start), self.alive.numpy().ravel()
        if self.stability is not None:
            loop.slots[:, loop.loop.kept] = compiled.by_member(self.stability.centre)
        is_whole = self.index == self.grid.first and self.grid.last - self.index <= self.longest_leg
        for leg in self._legs(int(points[-1])):
            record_places = places(leg.steps, points)
            if compiled.is_differentiated:
                if is_whole and self.index == self.grid.last:
                    history.tape = blank_tape(compiled, len(record_places) * len(self.scheme.tableau.nodes))
                history.legs.append(Taken(leg, record_places, loop.slots[:, STATE].clone()))
            self._run(self.stepping.table(leg, record_places), records, history.tape)
            progress(float(leg.steps.time[-1] + leg.steps.length[-1]))

        self._enter(self.grid.just_after(self.t))
        if self.stability is not None:
            self.stability = replace(self.stability, centre=self._read(loop.loop.kept))
        self.alive, self.y = saved.alive[-1].clone(), self._read(STATE)
        if not self.alive.all():
            self.y = self._parked(self.y)
        if compiled.is_differentiated:
            saved.values["coordinates"] = attach(history, start, saved.values["coordinates"], saved.alive)
            self.y = saved.values["coordinates"][-1]
        return self.plan.finished(saved)

    def _legs(self, index: int) -> Iterator[Leg]:
        """Up to that grid point. Where the steps leave a thread idle, it draws the next leg's noise meanwhile."""
        is_idle = self.loop.threads < torch.get_num_threads() and self.index + self.longest_leg < index
        if self.noise is None or self.noise.generator is not None or not is_idle:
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
        """Two arrays take turns, unless a backward pass keeps them. New ones for every leg would leave holes in the heap."""
        if self.compiled.is_differentiated:
            return noise.rows(steps, like, compiled=True)
        size = min(self.longest_leg, self.grid.last - self.grid.first) * like.numel()
        self.rooms = self.rooms[::-1] or [like.new_empty(size) for _ in range(2)]
        return noise.rows(steps, like, compiled=True, room=self.rooms[0])

    def _run(self, steps: Steps, records: Records, tape: Tape | None) -> None:
        stability, due = self.stability, is_due(self.steps + np.arange(steps.count))
        if stability is not None:
            steps.checks = self.loop.new_zeros(int(due.sum()), 3, *self.compiled.batch)
            steps.check_places, steps.checks_before = numbered(due), stability.checks
        self.loop.run("fixed.advance", steps=steps, records=records, tape=tape)
        if stability is not None and due.any():  # a member that began lost has only been run along
            self.stability = stability.after(
                torch.where(self.began_alive, steps.held("checks"), 0), stability.centre
            )
        self.steps += steps.count
        self.evaluations += steps.count * len(self.scheme.tableau.nodes)

    def _read(self, slot: int) -> Tensor:
        return self.loop.slots[:, slot].clone(memory_format=torch.contiguous_format).view(self.y.shape)
