"""Runge–Kutta steps of one size, with or without noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from hebbtorch import _checks
from hebbtorch.dynamics.clock import ROUNDING, count_steps, on_grid, whole_steps
from hebbtorch.dynamics.noise import Noise, spread
from hebbtorch.dynamics.stability import Stability
from hebbtorch.dynamics.stepper import Stepper
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import Tableau, combine

_ROW_TIMES = 3e-7  # a map takes rows whose times were rounded to float32 as falling on its steps


@dataclass(frozen=True)
class Scheme:
    """A map's steps are the model itself: they are never split, and there is no flow for them to be wrong about."""

    tableau: Tableau
    h: float
    is_map: bool = False
    noise: float = 0.0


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
        self.first: Tensor | None = None  # the next step's first slope, if a record has asked for it
        self.stability = (
            None if scheme.is_map else Stability.before(scheme.tableau, min(self.h, end - start), self.y)
        )
        self._enter_next()

    def fork(self) -> Self:
        twin = super().fork()
        twin.noise = None if self.noise is None else self.noise.fork()
        return twin

    def advance(self, t: float) -> Tensor:
        """Go on to the grid point nearest to `t`."""
        return self.advance_to(self.last_index if t >= self.end else min(round(t / self.h), self.last_index))

    def known_slope(self) -> Tensor | None:
        if self.first is None and self.index < self.last_index:
            self.first = self._slope(self.t, self.y)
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
        kicks = self._kicks(self.t, index - self.index)
        while self.index < index:
            stop = self.end if self.index + 1 == self.last_index else (self.index + 1) * self.h
            length = self._length(self.t, stop)
            while not self.scheme.is_map and self.piece[1] < stop * (1 - ROUNDING):
                self._step(self.piece[1] - self.t, self.piece[1])
            self._step(self._length(self.t, stop), stop)
            if self.noise is not None:
                row, acted = next(kicks)
                self.y = self.system.kicked(self.y, row, self.scheme.noise * spread(length, acted))
                if self.index + 1 == self.last_index and not on_grid(stop, self.h):
                    self.noise.unfinished = (row.clone(), acted + length, stop)
            self.index += 1

    def _length(self, start: float, stop: float) -> float:
        return self.h if math.isclose(start + self.h, stop, rel_tol=ROUNDING) else stop - start

    def _step(self, h: float, stop: float) -> None:
        tableau = self.scheme.tableau
        slopes = [self._slope(self.t, self.y) if self.first is None else self.first]
        for row in tableau.stages:
            slopes.append(self._slope(self.t + h * sum(row), combine(self.y, h, row, slopes)))
        if self.stability is not None and self.stability.is_due(self.steps):
            self.stability = self.stability.after(self.system, self._within(self.t), h, self.y, slopes[0])
        self.t, self.y, self.first = stop, combine(self.y, h, tableau.weights, slopes), None
        self.steps += 1
        self._enter_next()

    def _enter_next(self) -> None:
        self._enter(self.t * (1 + (_ROW_TIMES if self.scheme.is_map else ROUNDING)))

    def _kicks(self, t: float, steps: int) -> Iterator[tuple[Tensor, float]]:
        """The row for each step, and how long it has acted in an earlier run."""
        assert self.noise is not None
        like = self.system.noise_like
        if not on_grid(t, self.h) and (left := self.noise.left_at(t)) is not None:
            yield left[0].to(like).view(like.shape), left[1]
            steps -= 1
        for row in self.noise.rows(steps, like):
            yield row, 0.0

    def warn(self) -> None:
        if self.stability is not None:
            linearized = self.system.has_tangents or _checks.differentiated(self.y)
            self.stability.warn(self.system, self._within(self.t), self.alive, self.steps, linearized)
        super().warn()
