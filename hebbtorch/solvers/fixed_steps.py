"""Runge–Kutta steps of one size, with or without noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from hebbtorch import _checks
from hebbtorch.solvers.clock import ROUNDING, count_steps, on_grid, whole_steps
from hebbtorch.solvers.noise import Noise, spread
from hebbtorch.solvers.stability import Stability
from hebbtorch.solvers.stepper import Stepper
from hebbtorch.solvers.steps import runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import Tableau

_ROW_TIMES = 3e-7  # a map takes rows whose times were rounded to float32 as falling on its steps


@dataclass(frozen=True)
class Scheme:
    """A map's steps are the model itself: they are never split, and there is no flow for them to be wrong about."""

    tableau: Tableau
    h: float
    is_map: bool = False


class FixedStepper(Stepper):
    """Steps between the multiples of h, cut short by the run's ends and split at breaks.

    The grid starts at time zero whatever the run does, so a run in pieces takes the steps of the whole.
    Without gradients it reads nothing back from the device.
    """

    def __init__(
        self, system: System, scheme: Scheme, alive: Tensor, start: float, end: float, noise: Noise | None
    ) -> None:
        super().__init__(system, alive, start, end)
        self.scheme, self.h, self.noise = scheme, scheme.h, noise
        self.index = whole_steps(start, self.h)  # of the grid point at or before t
        self.last_index = max(count_steps(end, self.h), self.index + 1)
        self.first: Tensor | None = None  # the next step's first derivative, if a record has asked for it
        self.stability = (
            None if scheme.is_map else Stability.before(system, scheme.tableau, min(self.h, end - start))
        )
        self._enter_next()

    def fork(self) -> Self:
        twin = super().fork()
        twin.noise = None if self.noise is None else self.noise.fork()
        return twin

    def advance(self, t: float) -> Tensor:
        """Go on to the grid point nearest to `t`."""
        return self.advance_to(self.last_index if t >= self.end else min(round(t / self.h), self.last_index))

    def known_derivative(self) -> Tensor | None:
        if self.first is None and self.index < self.last_index:
            self.first = self._derivative(self.t, self.y)
        return self.first

    def advance_to(self, index: int) -> Tensor:
        before, rewind = dict(vars(self)), None if self.noise is None else self.noise.mark()
        self._march(index)
        sound = self._bounded()
        if self.y.requires_grad and (self.alive & ~sound).any():
            # Zero times infinity would put NaN in shared gradients, so go again without those members.
            vars(self).update(before, first=None, masking=True)
            self._retire(sound)
            if rewind is not None:
                rewind()
            self._march(index)
        self._retire(sound)
        return self.y

    def _march(self, index: int) -> None:
        noise_rows = self._noise_rows(self.t, index - self.index)
        while self.index < index:
            stop = self.end if self.index + 1 == self.last_index else (self.index + 1) * self.h
            length = self._length(self.t, stop)
            while not self.scheme.is_map and self.piece[1] < stop * (1 - ROUNDING):
                self._step(self.piece[1] - self.t, self.piece[1])
            self._step(self._length(self.t, stop), stop)
            if self.noise is not None:
                row, acted = next(noise_rows)
                self.y = self.system.add_noise(self.y, row, spread(length, acted))
                if self.index + 1 == self.last_index and not on_grid(stop, self.h):
                    self.noise.unfinished = (row.clone(), acted + length, stop)
            self.index += 1

    def _length(self, start: float, stop: float) -> float:
        return self.h if math.isclose(start + self.h, stop, rel_tol=ROUNDING) else stop - start

    def _step(self, h: float, stop: float) -> None:
        tableau, t = self.scheme.tableau, self.t
        first = self._derivative(t, self.y) if self.first is None else self.first
        step = runge_kutta_step(
            tableau, lambda k, y: self._derivative(t + h * tableau.nodes[k], y), self.y, first, h
        )
        if self.stability is not None and self.stability.is_due(self.steps):
            self.stability = self.stability.after(self.system, self._within(t), h, self.y, first)
        self.t, self.y, self.first = stop, step.y, None
        self.steps += 1
        self._enter_next()

    def _enter_next(self) -> None:
        self._enter(self.t * (1 + (_ROW_TIMES if self.scheme.is_map else ROUNDING)))

    def _noise_rows(self, t: float, steps: int) -> Iterator[tuple[Tensor, float]]:
        """The row for each step, and how long it has acted in an earlier run."""
        like = self.system.noise_like
        assert self.noise is not None
        assert like is not None
        left = None if on_grid(t, self.h) else self.noise.left_at(t)
        if (
            left is not None and left[0].numel() == like.numel()
        ):  # the run before may have had other noisy variables
            yield left[0].to(like).view(like.shape), left[1]
            steps -= 1
        for row in self.noise.rows(steps, like):
            yield row, 0.0

    def warn(self) -> None:
        if self.stability is not None:
            linearized = self.system.has_tangents or _checks.differentiated(self.y)
            self.stability.warn(self.system, self._within(self.t), self.alive, self.steps, linearized)
        super().warn()
