"""Whether a fixed step amplifies what the flow damps. Saturation keeps such a run finite, but wrong.

A fast mode shows in how the derivative changes along itself. A slow spiral does not: one that the steps keep alive looks
like a limit cycle. So where the steps may have added enough growth, the eigenvalues at the centre of the motion decide.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from hebbtorch._warnings import warn
from hebbtorch.solvers.steps import amplification
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import Tableau

_FIRST_CHECKS = 12
# Later checks fall on a tenth of the steps, in time with no cycle.
_GOLDEN, _SHARE = (math.sqrt(5) - 1) / 2, 0.1
_STREAK = 3  # so many unstable checks in a row are no accident, such as a jump of the activation
_MATTERS = 0.3  # the logarithm of the growth that the steps add over a run


@dataclass(frozen=True)
class Stability:
    """`centre` is a mean state that favours later checks, and `added` sums the growth that checked steps added."""

    tableau: Tableau
    h: float
    checks: int
    speed: Tensor
    streak: Tensor
    unstable: Tensor
    moving: Tensor
    added: Tensor
    centre: Tensor

    @classmethod
    def before(cls, system: System, tableau: Tableau, h: float) -> Self:
        y = system.start.detach()
        zeros = y.new_zeros(y.shape[:-1])
        unstable = zeros < h * system.decay_rate - tableau.stable_below + 1e-9
        return cls(tableau, h, 0, zeros, zeros, unstable, zeros > 0, zeros, y)

    def is_due(self, step: int) -> bool:
        return step < _FIRST_CHECKS or step * _GOLDEN % 1 < _SHARE

    @torch.no_grad()
    def after(self, system: System, t: float, h: float, y: Tensor, derivative: Tensor) -> Self:
        """Having seen one more step."""
        reach = 0.5 if self.tableau.stages else 1.0  # of the step, as far as its next derivative lies
        speed = system.size(derivative)
        moving = h * speed > 1e-4 * system.size(y)  # at rest the derivatives are only rounding
        change = system.size(system.directional_derivative(t, y, derivative, reach * h))
        z = torch.where(moving, change / (reach * speed), 0)  # h |λ|
        fast = (z > 0.95 * self.tableau.stable_below) & (speed > 0.9 * self.speed)  # and not dying away
        streak, terms = (self.streak + 1) * fast, self.tableau.order + 1
        return replace(
            self,
            checks=self.checks + 1,
            speed=speed,
            streak=streak,
            unstable=self.unstable | (streak >= _STREAK),
            moving=moving,
            added=self.added + z**terms / math.factorial(terms),
            centre=self.centre.lerp(y, 2 / (self.checks + 2)).detach(),
        )

    @torch.no_grad()
    def warn(self, system: System, t: float, alive: Tensor, steps: int, linearized: bool) -> None:
        """A `linearized` run carries gradients or tangent vectors, which can grow while the state rests."""
        suspects = self.added * (steps / max(self.checks, 1)) > _MATTERS
        suspects = alive & torch.where(self.moving, suspects, linearized)
        if self.unstable.any() or (suspects.any() and self._amplifies(system, t, suspects, steps)):
            remedy = (
                "." if self.tableau.stages else ", or use method='map' if the steps themselves are the model."
            )
            warn(
                f"dt is {self.h:g} tau, too large to be stable for this network, so the result is wrong. "
                f"Lower dt{remedy}"
            )

    def _amplifies(self, system: System, t: float, suspects: Tensor, steps: int) -> bool:
        eigenvalues = system.eigenvalues(t, torch.where(suspects[..., None], self.centre, 0), suspects)
        if eigenvalues is None:
            return False
        z = self.h * eigenvalues
        growth = amplification(self.tableau, z).abs().log()
        amplified = (z.real < 0) & (growth > 0) & (steps * (growth - z.real) > _MATTERS)
        # Round a centre that the flow leaves too, the motion is real, and meets another Jacobian than the centre's.
        counts = (z.real < 0).all(-1) | ~self.moving[suspects].cpu()
        return bool((amplified.any(-1) & counts).any())
