"""Dormand–Prince 5(4) steps, in as few operations as it takes: on a GPU, each one is a launch."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.solvers.probes import GradientProbe, Sensitivity
from hebbtorch.solvers.step_control import Control, next_length, shortest
from hebbtorch.solvers.step_limit import StepLimit
from hebbtorch.solvers.stepper import Stepper
from hebbtorch.solvers.steps import Step, columns_of, runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_BETWEEN

FIRST_STEP = 0.05
CHECK_EVERY = 8  # accurate steps cannot cover the way from "diverged" to overflow in so few


class _Accepted(NamedTuple):
    """The last step, from which records are interpolated."""

    start: float
    h: float
    terms: Tensor  # a row for the start, and one for each derivative
    error: float  # as a fraction of what the tolerances allow


class Attempt(NamedTuple):
    """A try, and its errors for each member. `input` is that at its end, if it may hide a jump."""

    step: Step
    terms: Tensor
    size: Tensor
    errors: Tensor
    input: Tensor | None

    @classmethod
    def judged(
        cls, control: Control, h: Any, floor: Any, y: Tensor, size: Tensor, step: Step, inputs: list[Tensor]
    ) -> Self:
        """For a `step` from `y`, which has that `size`."""
        terms = torch.stack([y, *step.derivatives]).flatten(1)
        with torch.no_grad():
            reached = control.system.size(step.y)
            errors = control.errors(h, floor, terms, step.y, torch.maximum(size, reached), inputs)
        return cls(step, terms, reached, errors, inputs[-1] if inputs else None)


class AdaptiveStepper(Stepper):
    """The worst member sets the step, at one read from the device for each try."""

    def __init__(
        self, system: System, control: Control, limit: StepLimit, alive: Tensor, start: float, end: float
    ) -> None:
        super().__init__(system, alive, start, end)
        self.control, self.limit, self.h = control, limit, FIRST_STEP
        self.columns = columns_of(DOPRI5, self.y)
        self.between, self.powers, self.factors = _interpolation(self.y)
        self._enter(start)
        self.first, self.size = self._derivative(start, self.y), system.size(self.y.detach())
        self.input = system.latest_input()  # at the present time, if it may hide a jump
        self.last: _Accepted | None = None
        self.derivative: Tensor | None = None
        self.probe, self.sensitivity = GradientProbe(system, control.rtol, self.columns), Sensitivity()

    def advance(self, t: float) -> Tensor:
        """Step past `t` and interpolate, so that the times asked for never change the steps."""
        while self.t < min(t, self.end):
            self._try_step()
        step, self.derivative = self.last, self.first
        if t >= self.t or step is None:
            return self.y
        x, h = (t - step.start) / step.h, step.h
        powers = (
            torch.add(*self.factors, alpha=h) * x**self.powers
        )  # made on the device, so that nothing is uploaded
        weights = (powers @ self.between).to(self.y.dtype)
        y, derivative = (weights @ step.terms).view(2, *self.y.shape).unbind()
        # The interpolant's derivative errs by about the step's error over its length, which short steps cannot afford.
        self.derivative = derivative if step.error <= min(h, 1) else None
        return y

    def known_derivative(self) -> Tensor | None:
        return self.derivative

    def _try_step(self) -> None:
        if self.t >= self.piece[1]:
            self._enter(self.t)
            self.first = self._derivative(self.t, self.y)
        stop = min(self.piece[1], self.end)
        h, self.last = min(max(self.h, shortest(self.t)), self.control.max_step, stop - self.t), None
        self.limit = self.limit.after_try(self.t, h, forced=h < self.h)
        (y, derivatives), terms, size, errors, input = self._attempt(h)
        differentiated, sensitivity = _checks.differentiated(derivatives[-1]), self.sensitivity
        with torch.no_grad():
            if differentiated and h > shortest(self.t):
                times = [self._within(self.t + h * node) for node in DOPRI5.nodes]
                probed, sensitivity = self.probe.error(
                    times, h, self.y, derivatives, sensitivity, after_break=self.t == self.piece[0]
                )
                errors = torch.maximum(errors, probed)
            if self.masking:  # a lost member's input may still be NaN
                errors = torch.where(self.alive, errors, 0)
            error = float(errors.max())
        if error <= 1:
            self.last, self.sensitivity = _Accepted(self.t, h, terms, error), sensitivity
            self.t = stop if h == stop - self.t else self.t + h
            self.y, self.first, self.size = y, derivatives[-1], size
            self.steps, self.input = self.steps + 1, input
            if self.t == self.end or self.steps % CHECK_EVERY == 0:
                self._drop(self._bounded(), watch=differentiated)
            self.h = max(next_length(h, error), self.h if h < self.h else 0)
        else:
            self.rejected += 1
            self.h = next_length(h, error)
            if h <= shortest(self.t):
                self._drop(errors.amax(0) <= 1, watch=True)
                self.h, self.limit = FIRST_STEP, self.limit.excused(self.t)

    def _attempt(self, h: float) -> Attempt:
        inputs = [] if self.input is None else [self.input]

        def derivative(stage: int, y: Tensor) -> Tensor:
            found = self._derivative(self.t + h * DOPRI5.nodes[stage], y)
            if inputs and (latest := self.system.latest_input()) is not None:
                inputs.append(latest)
            return found

        step = runge_kutta_step(DOPRI5, derivative, self.y, self.first, h, self.columns)
        return Attempt.judged(self.control, h, shortest(self.t), self.y, self.size, step, inputs)

    def _drop(self, sound: Tensor, *, watch: bool) -> None:
        """Once a lost member is known, it is held at zero, where it makes no error and no NaN in a gradient."""
        self._retire(sound)
        self.first = self._parked(self.first)
        self.masking = self.masking or (watch and not self.alive.all())


def _interpolation(like: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
    """`DOPRI5_BETWEEN`, and what makes the rows (1, hx, …, hx⁴) and their derivative by time: (a + h b) xⁿ, as n and (a, b)."""
    table = like.new_tensor(
        [
            *DOPRI5_BETWEEN.T.tolist(),
            [0, 1, 2, 3, 4],
            [0, 0, 1, 2, 3],
            [1, 0, 0, 0, 0],
            [0, 1, 2, 3, 4],
            [0, 1, 1, 1, 1],
            [0] * 5,
        ],
        dtype=torch.float64,
    )
    powers, *factors = table[-6:].view(3, 2, 5)
    return table[:-6].T, powers, factors
