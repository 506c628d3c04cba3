"""Runge–Kutta steps of one size, with or without noise."""

import copy
import math
import warnings
from collections.abc import Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.dynamics.stepper import Stepper, count_steps
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import Tableau, combine

_NOISE_AT_ONCE = 2**21  # numbers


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
        super().__init__(system, end)
        self.tableau, self.h, self.total, self.noise = tableau, h, count_steps(end, h), noise
        self.streams: list[np.random.Generator] = []
        if noise:
            self.streams = _seeding.streams(seed, "noise", self.alive.numel())
        self.first: Tensor | None = None  # the next step's first slope, if a record has asked for it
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

    def known_slope(self) -> Tensor | None:
        if self.first is None and self.steps < self.total:
            self.first = self._slope(self.t, self.y)
        return self.first

    def advance_to_step(self, target: int) -> Tensor:
        kicks = self._kicks(target - self.steps)
        while self.steps < target:
            h = self.h if self.steps + 1 < self.total else self.end - self.t
            slopes = [self._slope(self.t, self.y) if self.first is None else self.first]
            for row in self.tableau.stages:
                slopes.append(self._slope(self.t + h * sum(row), combine(self.y, h, row, slopes)))
            y = combine(self.y, h, self.tableau.weights, slopes)
            if self.noise:
                y = torch.add(y, next(kicks), alpha=self.noise * math.sqrt(2 * h))
            if self.steps % self._CHECK_EVERY == 0 or self.steps < self._CHECK_EVERY**2:
                self._watch_stability(h, slopes)
            self.steps += 1
            self.t, self.y = min(self.steps * self.h, self.end), y
            self.first, self.previous = None, slopes[0].detach()
        self._retire()
        return self.y

    def _kicks(self, steps: int) -> Iterator[Tensor]:
        """Standard normal numbers for each step, drawn for several steps at once and never for more than these."""
        like, most = self.system.start, max(1, _NOISE_AT_ONCE // self.y.numel())
        for done in range(0, steps, most):
            rows = _seeding.gaussian_rows(self.streams, min(most, steps - done), like.shape[-1], like)
            yield from rows.view(-1, *like.shape)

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
