"""Runge–Kutta steps of one size, with or without noise."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.solvers.clock import on_grid
from hebbtorch.solvers.grid import Grid, Steps
from hebbtorch.solvers.noise import Noise, noise_weight
from hebbtorch.solvers.stability import Stability, is_due, measure
from hebbtorch.solvers.stepper import Stepper
from hebbtorch.solvers.steps import runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import Tableau

_LONGEST_LEG = 2**14  # steps
_NOISE_AT_ONCE = 2**21  # the most random numbers in one leg
_REPAYS_COMPILING = 2**25  # a run with this many random numbers draws them in compiled code


@dataclass(frozen=True)
class Scheme:
    """A fixed-step method with its step `h`.

    If `is_map`, the steps are the model itself and approximate no flow. They are then never split at a break
    of the input, and never checked for stability.
    """

    tableau: Tableau
    h: float
    is_map: bool = False


class Leg(NamedTuple):
    """Consecutive steps that are prepared together, with their noise.

    After each step whose entry in `noise_weights` is not zero, the next row of `noise` is added with that
    weight.
    """

    steps: Steps
    noise: Tensor | None
    noise_weights: np.ndarray


class FixedStepper(Stepper):
    """Takes the steps of a `Grid`. `index` is the grid point that it has reached.

    Without gradients it reads nothing back from the device.
    """

    def __init__(
        self, system: System, scheme: Scheme, alive: Tensor, start: float, end: float, noise: Noise | None
    ) -> None:
        super().__init__(system, alive, start, end)
        self.scheme, self.noise = scheme, noise
        self.grid = Grid(scheme.h, start, end, system.breaks, is_map=scheme.is_map)
        self.index = self.grid.first
        drawn = 0 if system.noise_like is None else system.noise_like.numel()
        self.longest_leg = min(_LONGEST_LEG, max(1, _NOISE_AT_ONCE // max(drawn, 1)))
        self.first: Tensor | None = None  # the next step's first derivative, if a record has asked for it
        self.stability = (
            None if scheme.is_map else Stability.before(system, scheme.tableau, min(scheme.h, end - start))
        )
        self._enter_piece(self.grid.just_after(start))

    def fork(self) -> Self:
        twin = super().fork()
        twin.noise = None if self.noise is None else self.noise.fork()
        return twin

    def advance(self, t: float) -> Tensor:
        """Advance to the grid point nearest to `t`."""
        return self.advance_to(int(self.grid.nearest(np.array(t))))

    def known_derivative(self) -> Tensor | None:
        if self.first is None and self.index < self.grid.last:
            self.first = self._derivative(self.t, self.y)
        return self.first

    def advance_to(self, index: int) -> Tensor:
        """Advance to the grid point `index`, and mark the members that have diverged on the way."""
        before = dict(vars(self))
        rewind = None if self.noise is None else self.noise.mark()
        self._step_to(index)
        healthy = self._is_bounded()
        if self.y.requires_grad and (self.alive & ~healthy).any():
            # Zero times infinity would put NaN in shared gradients, so repeat the steps with those members masked.
            vars(self).update(before, first=None, masking=True)
            self._mark_diverged(healthy)
            if rewind is not None:
                rewind()
            self._step_to(index)
        self._mark_diverged(healthy)
        return self.y

    def _step_to(self, index: int) -> None:
        while self.index < index:
            self._take(self._next_leg(index))

    def _next_leg(self, index: int) -> Leg:
        """Prepare the next leg towards the grid point `index`.

        This already moves `index` and `t` to the leg's end, so the caller must then take its steps.
        """
        first = self.index
        self.index = min(index, self.index + self.longest_leg)
        steps = self.grid.steps(first, self.index)
        self.t = self.grid.time(self.index)
        return Leg(steps, *self._draw_noise(steps))

    def _draw_noise(self, steps: Steps) -> tuple[Tensor | None, np.ndarray]:
        """Return a row of noise for each interval of the grid, and the weight of the noise after each step.

        If a run ends within an interval, the run that continues it reuses that interval's row. The pieces
        then get the same noise as one long run.
        """
        like, weights = self.system.noise_like, noise_weight(steps.interval)
        if self.noise is None or like is None:
            return None, 0 * weights
        (ends,) = steps.interval.nonzero()  # the steps that complete an interval
        start, acted = float(steps.time[0]), 0.0
        unfinished_row = None if on_grid(start, self.grid.h) else self.noise.left_at(start)
        # The sizes differ if the earlier run had other noisy variables.
        if unfinished_row is not None and unfinished_row[0].numel() == like.numel():
            shared_row, elapsed = unfinished_row
            fresh = self._noise_rows(self.noise, len(ends) - 1, like)
            rows = torch.cat([shared_row.to(like).view(1, *like.shape), fresh])
            weights[ends[0]] = noise_weight(steps.interval[ends[0]], elapsed)
            acted = elapsed if len(ends) == 1 else 0.0
        else:
            rows = self._noise_rows(self.noise, len(ends), like)
        if self.index == self.grid.last and not on_grid(self.end, self.grid.h):
            self.noise.unfinished = (rows[-1].clone(), acted + float(steps.interval[-1]), self.end)
        return rows, weights

    def _noise_rows(self, noise: Noise, steps: int, like: Tensor) -> Tensor:
        return noise.rows(
            steps, like, compiled=like.numel() * (self.grid.last - self.grid.first) >= _REPAYS_COMPILING
        )

    def _take(self, leg: Leg) -> None:
        rows = iter(() if leg.noise is None else leg.noise)
        for t, h, weight in zip(
            leg.steps.time.tolist(), leg.steps.length.tolist(), leg.noise_weights.tolist(), strict=True
        ):
            self._enter_piece(self.grid.just_after(t))
            self._step(t, h)
            if weight:
                self.y = self.system.add_noise(self.y, next(rows), weight)
        self._enter_piece(self.grid.just_after(self.t))

    def _step(self, t: float, h: float) -> None:
        """Take one step, and check its stability if a check is due."""
        tableau = self.scheme.tableau
        first = self._derivative(t, self.y) if self.first is None else self.first
        step = runge_kutta_step(
            tableau, lambda k, y: self._derivative(t + h * tableau.nodes[k], y), self.y, first, h
        )
        if self.stability is not None and is_due(self.steps):
            with torch.no_grad():
                change = self.system.directional_derivative(
                    self._clamp_to_piece(t), self.y, first, self.stability.reach * h
                )
                self.stability = self.stability.after_one(
                    measure(self.system, h, self.y, first, change), self.y
                )
        self.y, self.first, self.steps = step.y, None, self.steps + 1

    def warn(self) -> None:
        if self.stability is not None:
            linearized = self.system.has_tangents or _checks.differentiated(self.y)
            self.stability.warn(self.system, self._clamp_to_piece(self.t), self.alive, self.steps, linearized)
        super().warn()
