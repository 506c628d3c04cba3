"""The solver core: it carries a `System` forward, with one step size and a status for each member.

Steppers replace their tensors and never write into them, so a shallow copy is a checkpoint.
"""

import copy
import math
import warnings
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import DOPRI5, DOPRI5_ERROR, Tableau, combine, dopri5_between


def count_steps(span: float, step: float) -> int:
    """Steps that cover `span`, where a quotient that is whole up to rounding counts as whole."""
    return max(1, math.ceil(span / step * (1 - 1e-12)))


class Stepper:
    def __init__(self, system: System, tableau: Tableau, end: float) -> None:
        self.system, self.tableau, self.end = system, tableau, end
        self.t, self.y = 0.0, system.start
        self.alive = self.y.new_ones(self.y.shape[:-1], dtype=torch.bool)
        self.steps = self.rejected = self.evaluations = 0

    def advance(self, t: float) -> Tensor:
        """Go on to time `t`, and return the coordinates there."""
        raise NotImplementedError

    def fork(self) -> Self:
        """A stepper that goes on from here and leaves this one as it is."""
        return copy.copy(self)

    def warn(self) -> None:
        """Report what went wrong during the run. This is its one look at the members' status."""
        if lost := int((~self.alive).sum()):
            warnings.warn(
                f"{lost} of {self.alive.numel()} members diverged. Their results are NaN; see `.ok`. "
                "Check the activation and the input, and for a fixed step try a smaller dt.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _slope(self, t: float, y: Tensor) -> Tensor:
        self.evaluations += 1
        return self.system.slope(t, y)

    def _step(self, h: float, first: Tensor) -> tuple[Tensor, list[Tensor]]:
        slopes = [first]
        for row in self.tableau.stages:
            slopes.append(self._slope(self.t + h * sum(row), combine(self.y, h, row, slopes)))
        return combine(self.y, h, self.tableau.weights, slopes), slopes

    def _retire(self, sound: Tensor | bool = True) -> None:
        """Park diverged members at zero, well before overflow could leak NaN into shared gradients."""
        bounded = self.system.size(self.y.detach()) < torch.finfo(self.y.dtype).max ** 0.4
        self.alive = self.alive & bounded & sound
        self.y = torch.where(self.alive[..., None], self.y, 0)


class FixedStepper(Stepper):
    """Steps of `h`, the last cut short at `end`. It reads nothing back from the device."""

    _CHECK_EVERY = 4
    _STREAK = 3  # so many unstable checks in a row are no accident of the input

    def __init__(
        self,
        system: System,
        tableau: Tableau,
        end: float,
        h: float,
        noise: float = 0.0,
        seed: int | None = None,
    ) -> None:
        super().__init__(system, tableau, end)
        self.h, self.total, self.noise = h, count_steps(end, h), noise
        self.streams: list[np.random.Generator] = []
        if noise:
            self.streams = _seeding.streams(seed, "noise", self.alive.numel())
        self.previous: Tensor | None = None
        self.streak = torch.zeros_like(self.alive, dtype=torch.int32)
        self.unstable = torch.full_like(self.alive, min(h, end) >= tableau.stable_below)

    def fork(self) -> Self:
        twin = super().fork()
        twin.streams = copy.deepcopy(self.streams)
        return twin

    def advance(self, t: float) -> Tensor:
        """Go on to the step nearest to `t`."""
        return self.advance_to_step(self.total if t >= self.end else min(round(t / self.h), self.total))

    def advance_to_step(self, target: int) -> Tensor:
        while self.steps < target:
            h = self.h if self.steps + 1 < self.total else self.end - self.t
            y, slopes = self._step(h, self._slope(self.t, self.y))
            if self.noise:
                draws = torch.empty(
                    y.shape, dtype=y.dtype, device="cpu", pin_memory=y.is_cuda
                )  # so a GPU need not wait
                kick = _seeding.fill(draws, _seeding.gaussian, self.streams).to(y.device, non_blocking=True)
                y = torch.add(y, kick, alpha=self.noise * math.sqrt(2 * h))
            if self.steps % self._CHECK_EVERY == 0 or self.steps < self._CHECK_EVERY**2:
                self._watch_stability(h, slopes)
            self.steps += 1
            self.t, self.y, self.previous = min(self.steps * self.h, self.end), y, slopes[0].detach()
        self._retire()
        return self.y

    @torch.no_grad()
    def _watch_stability(self, h: float, slopes: list[Tensor]) -> None:
        """Estimate h |λ| from two successive slopes. Saturation keeps an unstable run finite, but wrong."""
        if self.tableau.stages:
            before, after, apart = slopes[0], slopes[1], self.tableau.stages[0][0]
        elif self.previous is not None:
            before, after, apart = self.previous, slopes[0], 1.0
        else:
            return
        speed = self.system.size(before)
        stiff = self.system.size(after - before) > 0.95 * self.tableau.stable_below * apart * speed
        moving = h * speed > 1e-3 * self.system.size(self.y)  # at rest the slopes are only rounding
        self.streak = (self.streak + 1) * (stiff & moving)
        self.unstable = self.unstable | (self.streak >= self._STREAK)

    def warn(self) -> None:
        if self.unstable.any():
            warnings.warn(
                f"dt is {self.h:g} tau, too large to be stable for this network, so the result is wrong. "
                "Lower dt.",
                RuntimeWarning,
                stacklevel=3,
            )
        super().warn()


class AdaptiveStepper(Stepper):
    """Dormand–Prince 5(4). The worst live member sets the step, at one read from the device for each try."""

    _FIRST_STEP = 0.05

    def __init__(self, system: System, end: float, rtol: float, atol: float, max_step: float) -> None:
        super().__init__(system, DOPRI5, end)
        self.rtol, self.atol, self.max_step = rtol, atol, max_step
        self.h = self._FIRST_STEP
        self.first = self._slope(0.0, self.y)
        self.last: tuple[float, float, Tensor, list[Tensor]] = (0.0, 0.0, self.y, [])

    def advance(self, t: float) -> Tensor:
        """Step past `t` and interpolate, so that the times asked for never change the steps."""
        while self.t < min(t, self.end):
            self._try_step()
        if t >= self.t:
            return self.y
        start, h, y, slopes = self.last
        return torch.where(self.alive[..., None], combine(y, h, dopri5_between((t - start) / h), slopes), 0)

    def _try_step(self) -> None:
        h = min(self.h, self.max_step, self.end - self.t)
        y, slopes = self._step(h, self.first)
        slopes.append(self._slope(self.t + h, y))
        errors = self._errors(h, y, slopes)
        worst = float(errors.max())
        hopeless = h < 1e-14 * max(self.t, 1)  # no smaller step would move the clock
        if worst <= 1 or hopeless:
            self.last = (self.t, h, self.y, slopes)
            self.t, self.y = (self.end if h == self.end - self.t else self.t + h), y
            self._retire(errors <= 1)
            self.first = torch.where(self.alive[..., None], slopes[-1], 0)
            self.steps += 1
        else:
            self.rejected += 1
        self.h = self._FIRST_STEP if hopeless else h * min(5, max(0.2, 0.9 * max(worst, 1e-10) ** -0.2))

    @torch.no_grad()
    def _errors(self, h: float, y: Tensor, slopes: list[Tensor]) -> Tensor:
        """Each member's local error, as a fraction of what the tolerances allow."""
        size = self.system.size
        error = size(combine(torch.zeros_like(y), h, DOPRI5_ERROR, slopes))
        allowed = self.atol + self.rtol * torch.maximum(size(self.y), size(y))
        ratio = error / allowed.clamp_min(torch.finfo(y.dtype).tiny)
        return torch.where(self.alive, ratio.nan_to_num(nan=math.inf), 0)
