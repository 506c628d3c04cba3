"""Whether a fixed step amplifies what the flow damps. Saturation keeps such a run finite, but wrong.

A fast mode shows in how the derivative changes along itself. A slow spiral does not: one that the steps keep alive looks
like a limit cycle. So where the steps may have added enough growth, the eigenvalues at the centre of the motion decide.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from jaxtyping import Float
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
_AT_ONCE = 32  # checks wait until they are so many, as judging those costs no more than judging one


def is_due(step: Any) -> Any:
    """Whether a step of that number, or each of an array of them, is checked."""
    return (step < _FIRST_CHECKS) | (step * _GOLDEN % 1 < _SHARE)


def measure(
    system: System, h: float | Tensor, y: Tensor, derivative: Tensor, change: Tensor
) -> Float[Tensor, "3 *batch"]:
    """What a step is judged by. `change` is that of the `derivative`, if `y` follows it for the `reach` of the step."""
    return torch.stack([system.size(derivative), system.size(y) / h, system.size(change)])


@dataclass(frozen=True)
class Stability:
    """What the checks of a run have shown.

    Attributes:
        centre: A mean state that favours later checks.
        waiting: The sizes from checks that are not yet judged.
        recent: Whether each of the last few checks found a fast mode.
        added: The summed growth that the checked steps added.
    """

    tableau: Tableau
    h: float
    centre: Tensor
    speed: Tensor
    recent: Tensor
    unstable: Tensor
    moving: Tensor
    added: Tensor
    checks: int = 0
    waiting: tuple[Tensor, ...] = ()

    @classmethod
    def before(cls, system: System, tableau: Tableau, h: float) -> Self:
        y = system.start.detach()
        zeros = y.new_zeros(y.shape[:-1])
        unstable, never = zeros < h * system.decay_rate - tableau.stable_below + 1e-9, zeros > 0
        return cls(tableau, h, y, zeros, never.expand(_STREAK - 1, *never.shape), unstable, never, zeros)

    @property
    def reach(self) -> float:
        """The share of the step at which its next derivative lies."""
        return self.tableau.rows[0][0]

    def after_one(self, sizes: Tensor, y: Tensor) -> Self:
        return self.after(sizes[None], self.centre.lerp(y, 2 / (self.checks + 2)).detach())

    def after(self, sizes: Float[Tensor, "check 3 *batch"], centre: Tensor) -> Self:
        seen = replace(self, checks=self.checks + len(sizes), waiting=(*self.waiting, sizes), centre=centre)
        return seen._judged() if sum(map(len, seen.waiting)) >= _AT_ONCE else seen

    def _judged(self) -> Self:
        speed, pace, change = torch.cat(self.waiting).unbind(1)
        moving = speed > 1e-4 * pace  # at rest the derivatives are only rounding
        z = torch.where(moving, change / (self.reach * speed), 0)  # h |λ|
        lasts = speed > 0.9 * torch.cat([self.speed[None], speed[:-1]])
        fast, terms = (
            torch.cat([self.recent, (z > 0.95 * self.tableau.stable_below) & lasts]),
            self.tableau.order + 1,
        )
        return replace(
            self,
            waiting=(),
            speed=speed[-1],
            recent=fast[1 - _STREAK :],
            unstable=self.unstable | fast.unfold(0, _STREAK, 1).all(-1).any(0),
            moving=moving[-1],
            added=self.added + (z**terms).sum(0) / math.factorial(terms),
        )

    @torch.no_grad()
    def warn(self, system: System, t: float, alive: Tensor, steps: int, linearized: bool) -> None:
        """A `linearized` run carries gradients or tangent vectors, which can grow while the state rests."""
        if self.waiting:
            return self._judged().warn(system, t, alive, steps, linearized)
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
