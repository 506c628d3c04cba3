"""Dormand–Prince 5(4) steps, in as few operations as it takes: on a GPU, each one is a launch."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebbtorch.dynamics.stepper import Stepper
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import DOPRI5, DOPRI5_BETWEEN, DOPRI5_ERROR

_ROWS = (*DOPRI5.stages, DOPRI5.weights)  # the last stage is at the step's result


class _Step(NamedTuple):
    start: float
    h: float
    terms: Tensor  # a row for the start, and one for each slope
    error: float  # as a fraction of what the tolerances allow


class AdaptiveStepper(Stepper):
    """The worst live member sets the step, at one read from the device for each try."""

    _FIRST_STEP = 0.05
    _CHECK_EVERY = 8  # accurate steps cannot cover the way from "diverged" to overflow in so few

    def __init__(self, system: System, end: float, rtol: float, atol: float, max_step: float) -> None:
        super().__init__(system, end)
        y = self.y
        self.rtol, self.max_step, self.h = rtol, max_step, self._FIRST_STEP
        self.atol, self.zero = y.new_tensor(max(atol, torch.finfo(y.dtype).tiny)), y.new_zeros(())
        self.columns = [
            y.new_tensor([row[j] for row in _ROWS[j:]]).view(-1, *[1] * y.ndim) for j in range(len(_ROWS))
        ]
        self.error_weights = y.new_tensor([[0, *DOPRI5_ERROR]])
        self.first, self.size = self._slope(0.0, y), system.size(y.detach())
        self.last: _Step | None = None
        self.slope: Tensor | None = None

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
        return y if step.error <= 1 else self._parked(y)

    def known_slope(self) -> Tensor | None:
        return self.slope

    def _try_step(self) -> None:
        h, self.last = min(self.h, self.max_step, self.end - self.t), None
        y, slope, terms = self._stages(h)
        with torch.no_grad():
            size = self.system.size(y)
            allowed = torch.add(self.atol, torch.maximum(self.size, size), alpha=self.rtol)
            errors = self.system.size((self.error_weights @ terms).view(y.shape)) / allowed
            worst = h * float(torch.where(self.alive, errors, self.zero).max())
        worst = math.inf if math.isnan(worst) else worst
        hopeless = h < 1e-14 * max(self.t, 1)  # no smaller step would move the clock
        if worst <= 1 or hopeless:
            self.last = _Step(self.t, h, terms, worst)
            self.t = self.end if h == self.end - self.t else self.t + h
            self.y, self.first, self.size = y, slope, size
            self.steps += 1
            if hopeless or self.t == self.end or self.steps % self._CHECK_EVERY == 0:
                self._retire(h * errors <= 1)
                self.first = self._parked(slope)
        else:
            self.rejected += 1
        self.h = self._FIRST_STEP if hopeless else h * min(5, max(0.2, 0.9 * max(worst, 1e-10) ** -0.2))

    def _stages(self, h: float) -> tuple[Tensor, Tensor, Tensor]:
        """The step's result, the slope there, and its terms. Each slope goes into all later stages at once."""
        slopes, ahead = [self.first], self.y
        for row, column in zip(_ROWS, self.columns, strict=True):
            stages = torch.addcmul(ahead, column, slopes[-1], value=h)
            y, ahead = stages[0], stages[1:]
            slopes.append(self._slope(self.t + h * sum(row), y))
        return y, slopes[-1], torch.stack([self.y, *slopes]).flatten(1)
