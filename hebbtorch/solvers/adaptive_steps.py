"""Adaptive Dormand–Prince 5(4) steps. They use few torch operations, since on a GPU each is a kernel launch."""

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
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_DENSE_OUTPUT

FIRST_STEP = 0.05  # in units of τ
# Steps between two checks for divergence. In so few accurate steps, no state grows from that bound to overflow.
CHECK_EVERY = 8


class _Accepted(NamedTuple):
    """The last step, from which records are interpolated."""

    start: float
    h: float
    terms: Tensor  # a row for the start, and one for each derivative
    error: float  # as a fraction of what the tolerances allow


class Attempt(NamedTuple):
    """A step that was tried, and is yet to be accepted or rejected.

    Attributes:
        step: Its result and its derivatives.
        terms: The start and each derivative as flattened rows, for the error estimate and for interpolation.
        size: The size of each member's result.
        errors: Each member's errors as fractions of what is allowed, from `Control.errors`.
        input: The value of an input function at the step's end, or None.
    """

    step: Step
    terms: Tensor
    size: Tensor
    errors: Tensor
    input: Tensor | None

    @classmethod
    def judged(
        cls, control: Control, h: Any, floor: Any, y: Tensor, size: Tensor, step: Step, inputs: list[Tensor]
    ) -> Self:
        """Estimate the errors of a `step` from `y`, whose size is `size`. See `Control.errors` for the rest."""
        terms = torch.stack([y, *step.derivatives]).flatten(1)
        with torch.no_grad():
            reached = control.system.size(step.y)
            errors = control.errors(h, floor, terms, step.y, torch.maximum(size, reached), inputs)
        return cls(step, terms, reached, errors, inputs[-1] if inputs else None)


class AdaptiveStepper(Stepper):
    """Takes Dormand–Prince steps whose length the member with the largest error sets.

    Each try reads one number back from the device.

    Attributes:
        h: The proposed length of the next step.
        first: The derivative at `y`, which is the next step's first stage.
        last: The step that led to `y`, or None after a rejected try.
        derivative: The derivative at the time last advanced to, if it is known accurately.
    """

    def __init__(
        self, system: System, control: Control, limit: StepLimit, alive: Tensor, start: float, end: float
    ) -> None:
        super().__init__(system, alive, start, end)
        self.control, self.limit, self.h = control, limit, FIRST_STEP
        self.columns = columns_of(DOPRI5, self.y)
        self.between, self.powers, self.factors = _interpolation(self.y)
        self._enter_piece(start)
        self.first = self._derivative(start, self.y)
        self.size = system.size(self.y.detach())
        self.input = system.latest_input()  # the present value of an input function, or None
        self.last: _Accepted | None = None
        self.derivative: Tensor | None = None
        self.probe = GradientProbe(system, control.rtol, self.columns)
        self.sensitivity = Sensitivity()

    def advance(self, t: float) -> Tensor:
        """Step past `t` and interpolate, so that the times asked for never change the steps."""
        while self.t < min(t, self.end):
            self._try_step()
        step, self.derivative = self.last, self.first
        if t >= self.t or step is None:
            return self.y
        x, h = (t - step.start) / step.h, step.h
        # The powers are computed on the device, so that nothing is uploaded.
        powers = torch.add(*self.factors, alpha=h) * x**self.powers
        weights = (powers @ self.between).to(self.y.dtype)
        y, derivative = (weights @ step.terms).view(2, *self.y.shape).unbind()
        # The interpolant's derivative is off by about the step's error divided by h, too much for a short step.
        self.derivative = derivative if step.error <= min(h, 1) else None
        return y

    def known_derivative(self) -> Tensor | None:
        return self.derivative

    def _try_step(self) -> None:
        """Try one step, accept or reject it, and propose the length of the next."""
        if self.t >= self.piece[1]:
            self._enter_piece(self.t)
            self.first = self._derivative(self.t, self.y)
        stop = min(self.piece[1], self.end)
        h = min(max(self.h, shortest(self.t)), self.control.max_step, stop - self.t)
        self.last = None
        self.limit = self.limit.after_try(self.t, h, forced=h < self.h)
        (y, derivatives), terms, size, errors, input = self._attempt(h)
        differentiated = _checks.differentiated(derivatives[-1])
        sensitivity = self.sensitivity
        with torch.no_grad():
            if differentiated and h > shortest(self.t):
                times = [self._clamp_to_piece(self.t + h * node) for node in DOPRI5.nodes]
                probed, sensitivity = self.probe.error(
                    times, h, self.y, derivatives, sensitivity, after_break=self.t == self.piece[0]
                )
                errors = torch.maximum(errors, probed)
            if self.masking:  # the input of a member that diverged may still be NaN
                errors = torch.where(self.alive, errors, 0)
            error = float(errors.max())
        if error <= 1:
            self.last = _Accepted(self.t, h, terms, error)
            self.sensitivity = sensitivity
            self.t = stop if h == stop - self.t else self.t + h
            self.y, self.first, self.size = y, derivatives[-1], size
            self.steps, self.input = self.steps + 1, input
            if self.t == self.end or self.steps % CHECK_EVERY == 0:
                self._drop_diverged(self._is_bounded(), start_masking=differentiated)
            # A step that was cut short, as by a break, does not shorten the next one.
            self.h = max(next_length(h, error), self.h if h < self.h else 0)
        else:
            self.rejected += 1
            self.h = next_length(h, error)
            if h <= shortest(self.t):  # members that fail even the shortest step have diverged
                self._drop_diverged(errors.amax(0) <= 1, start_masking=True)
                self.h, self.limit = FIRST_STEP, self.limit.restarted(self.t)

    def _attempt(self, h: float) -> Attempt:
        inputs = [] if self.input is None else [self.input]

        def derivative(stage: int, y: Tensor) -> Tensor:
            found = self._derivative(self.t + h * DOPRI5.nodes[stage], y)
            if inputs and (latest := self.system.latest_input()) is not None:
                inputs.append(latest)
            return found

        step = runge_kutta_step(DOPRI5, derivative, self.y, self.first, h, self.columns)
        return Attempt.judged(self.control, h, shortest(self.t), self.y, self.size, step, inputs)

    def _drop_diverged(self, healthy: Tensor, *, start_masking: bool) -> None:
        """Mark the members that are not `healthy` as diverged.

        With `start_masking`, ask the device whether any has. If so, its derivative is zeroed from here on, so that it
        adds no error and puts no NaN in a gradient.
        """
        self._mark_diverged(healthy)
        self.first = self._zero_diverged(self.first)
        self.masking = self.masking or (start_masking and not self.alive.all())


def _interpolation(like: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
    """Return the constants for interpolating within a step, uploaded to the device in one piece.

    They are `DOPRI5_DENSE_OUTPUT`, exponents n, and factors (a, b). At the fraction x of a step, (a + h b) xⁿ has
    two rows: (1, hx, …, hx⁴), and its derivative with respect to time.
    """
    table = like.new_tensor(
        [
            *DOPRI5_DENSE_OUTPUT.T.tolist(),
            [0, 1, 2, 3, 4],  # n
            [0, 0, 1, 2, 3],
            [1, 0, 0, 0, 0],  # a
            [0, 1, 2, 3, 4],
            [0, 1, 1, 1, 1],  # b
            [0] * 5,
        ],
        dtype=torch.float64,
    )
    powers, *factors = table[-6:].view(3, 2, 5)
    return table[:-6].T, powers, factors
