"""Dormand–Prince 5(4) steps, in as few operations as it takes: on a GPU, each one is a launch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.dynamics.drives import FunctionDrive
from hebbtorch.dynamics.probes import InputProbe, TangentProbe
from hebbtorch.dynamics.step_control import MOMENT, Control, next_length, shortest
from hebbtorch.dynamics.step_limit import StepLimit
from hebbtorch.dynamics.stepper import Stepper
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import DOPRI5, DOPRI5_BETWEEN, DOPRI5_ERROR, combine

_ROWS = (*DOPRI5.stages, DOPRI5.weights)  # the last stage is at the step's result
_NODES = (0.0, *map(sum, _ROWS))
_FIRST_STEP = 0.05
_CHECK_EVERY = 8  # accurate steps cannot cover the way from "diverged" to overflow in so few


class _Step(NamedTuple):
    start: float
    h: float
    terms: Tensor  # a row for the start, and one for each slope
    error: float  # as a fraction of what the tolerances allow


class _Sensitivity(NamedTuple):
    """The probes' own state: a tangent vector, and about the most that the nudged input can have moved the state."""

    vector: Tensor | None = None
    reach: Tensor | float = 0.0


class AdaptiveStepper(Stepper):
    """The worst member sets the step, at one read from the device for each try."""

    def __init__(
        self, system: System, control: Control, limit: StepLimit, alive: Tensor, start: float, end: float
    ) -> None:
        super().__init__(system, alive, start, end)
        y, self.control, self.limit, self.h = self.y, control, limit, _FIRST_STEP
        self.columns = [
            y.new_tensor([row[j] for row in _ROWS[j:]]).view(-1, *[1] * y.ndim) for j in range(len(_ROWS))
        ]
        self._enter(start)
        self.first, self.size = self._slope(start, y), system.size(y.detach())
        self.last: _Step | None = None
        self.slope: Tensor | None = None
        self.tangent: TangentProbe | None = None
        self.function = system.drive if isinstance(system.drive, FunctionDrive) else None
        self.inputs = [] if self.function is None else [self.function.latest]  # at the present time
        self.nudges = None if self.function is None else InputProbe(self.function)
        self.sensitivity = _Sensitivity()

    def advance(self, t: float) -> Tensor:
        """Step past `t` and interpolate, so that the times asked for never change the steps."""
        while self.t < min(t, self.end):
            self._try_step()
        step, self.slope = self.last, self.first
        if t >= self.t or step is None:
            return self.y
        x, h = (t - step.start) / step.h, step.h
        powers = np.array([[1, h * x, h * x**2, h * x**3, h * x**4], [0, 1, 2 * x, 3 * x**2, 4 * x**3]])
        weights = torch.from_numpy(powers @ DOPRI5_BETWEEN).to(self.y, non_blocking=True)
        y, slope = (weights @ step.terms).view(2, *self.y.shape).unbind()
        # The interpolant's slope errs by about the step's error over its length, which short steps cannot afford.
        self.slope = slope if step.error <= min(h, 1) else None
        return y

    def known_slope(self) -> Tensor | None:
        return self.slope

    def _try_step(self) -> None:
        if self.t >= self.piece[1]:
            self._enter(self.t)
            self.first = self._slope(self.t, self.y)
        stop = min(self.piece[1], self.end)
        h, self.last = min(max(self.h, shortest(self.t)), self.control.max_step, stop - self.t), None
        self.limit = self.limit.after_try(self.t, h, forced=h < self.h)
        inputs = list(self.inputs)

        def slope(k: int, y: Tensor) -> Tensor:
            found = self._slope(self.t + h * _NODES[k], y)
            inputs.extend(() if self.function is None else [self.function.latest])
            return found

        y, slopes = self._stages(h, self.y, self.first, slope)
        terms = torch.stack([self.y, *slopes]).flatten(1)
        differentiated, sensitivity = _checks.differentiated(slopes[-1]), self.sensitivity
        with torch.no_grad():
            size = self.system.size(y)
            errors = self.control.errors(self.t, h, terms, torch.maximum(self.size, size), inputs)
            if differentiated and h > shortest(self.t):
                probed, sensitivity = self._probe(h, slopes)
                errors = torch.maximum(errors, probed)
            if self.masking:  # a lost member's input may still be NaN
                errors = torch.where(self.alive, errors, 0)
            error = float(errors.max())
        if error <= 1:
            self.last, self.sensitivity = _Step(self.t, h, terms, error), sensitivity
            self.t, self.y, self.first, self.size = (
                stop if h == stop - self.t else self.t + h,
                y,
                slopes[-1],
                size,
            )
            self.steps, self.inputs = self.steps + 1, inputs[-1:]
            if self.t == self.end or self.steps % _CHECK_EVERY == 0:
                self._drop(self._bounded(), watch=differentiated)
            self.h = max(next_length(h, error), self.h if h < self.h else 0)
        else:
            self.rejected += 1
            self.h = next_length(h, error)
            if h <= shortest(self.t):
                self._drop(errors.amax(0) <= 1, watch=True)
                self.h, self.limit = _FIRST_STEP, self.limit.excused(self.t)

    def _drop(self, sound: Tensor, *, watch: bool) -> None:
        """Once a lost member is known, it is held at zero, where it makes no error and no NaN in a gradient."""
        self._retire(sound)
        self.first = self._parked(self.first)
        self.masking = self.masking or (watch and not self.alive.all())

    def _stages(
        self, h: float, start: Tensor, first: Tensor, slope: Callable[[int, Tensor], Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The step's result, and its seven slopes. Each slope goes into all later stages at once."""
        slopes, ahead = [first], start
        for k, column in enumerate(self.columns, 1):
            stages = torch.addcmul(ahead, column, slopes[-1], value=h)
            y, ahead = stages[0], stages[1:]
            slopes.append(slope(k, y))
        return y, slopes

    def _probe(self, h: float, path: list[Tensor]) -> tuple[Tensor, _Sensitivity]:
        """The error of this step for the gradient, as a fraction of what is allowed, and the probes after it."""
        times, rtol = [self._within(self.t + h * node) for node in _NODES], self.control.rtol
        points = (combine(self.y, h, row, path[: len(row)]) for row in ((), *_ROWS))
        gains = [self.system.gains(t, y.detach()) for t, y in zip(times, points, strict=True)]
        probe = self.tangent = self.tangent or TangentProbe(self.system, gains[0])
        nudged, reach = None if self.nudges is None else self.nudges.error(times), self.sensitivity.reach
        # A new row of a stimulus, and a function at any time, may excite modes that had died away.
        excited = nudged is not None or self.t == self.piece[0]
        start = probe.renewed(self.sensitivity.vector, 0.5 if excited else rtol / 10)
        vector, slopes = self._stages(
            h, start, probe.slope(start, gains[0]), lambda k, v: probe.slope(v, gains[k])
        )
        error = (torch.stack(slopes, -1) @ start.new_tensor(DOPRI5_ERROR)).norm(dim=-1).nan_to_num(0, 0) * (
            h / rtol
        )
        if nudged is not None:
            roughness, change, rounding = nudged
            reach = reach + (change - reach).clamp_min(0) * -math.expm1(-h)
            error = torch.maximum(
                error, (h * roughness / (rtol * (reach + MOMENT * change) + h * rounding)).nan_to_num(0)
            )
        return error, _Sensitivity(vector, reach)
