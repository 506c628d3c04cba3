"""Detect a fixed step that amplifies what the flow damps. Saturation keeps such a run finite, but wrong.

There are two tests. A fast mode shows in how quickly the derivative changes along its own direction, which
estimates h |λ|. A slow spiral does not: if the steps keep it alive, it looks like a limit cycle. So if the
steps may have added enough growth to matter, the eigenvalues at the centre of the motion decide.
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

_FIRST_CHECKS = 12  # this many steps at the start are all checked
# After that a tenth of the steps are. The golden ratio picks them, so that they lock to no period of the run.
_GOLDEN, _SHARE = (math.sqrt(5) - 1) / 2, 0.1
_STREAK = 3  # unstable checks in a row that count; fewer may come from a jump of the activation
_MIN_GROWTH = 0.3  # the least spurious growth over a run, as a logarithm, that is worth a warning
_CHECKS_AT_ONCE = 32  # checks are judged in batches of this size, which costs no more than judging one


def is_due(step: Any) -> Any:
    """Whether the step with that number is checked. It also takes an array of numbers."""
    return (step < _FIRST_CHECKS) | (step * _GOLDEN % 1 < _SHARE)


def measure(
    system: System, h: float | Tensor, y: Tensor, derivative: Tensor, change: Tensor
) -> Float[Tensor, "3 *batch"]:
    """Return the three sizes by which a step is judged: those of the derivative, of y/h and of `change`.

    `change` is how much the derivative changes when `y` follows it for the fraction `Stability.reach` of the
    step.
    """
    return torch.stack([system.size(derivative), system.size(y) / h, system.size(change)])


@dataclass(frozen=True)
class Stability:
    """The evidence from a run's stability checks. The tensors have an entry for each member.

    Attributes:
        centre: The mean of the checked states, weighted towards later ones.
        speed: The size of the derivative at the last judged check.
        recent: Whether each of the last few checks found a fast mode.
        unstable: Whether the step is known to be unstable.
        moving: Whether the state was moving at the last judged check.
        added: An estimate of the logarithmic growth that the checked steps added to that of the flow.
        checks: The number of checks so far.
        waiting: The results of `measure` that are not yet judged.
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
        """Return the evidence before the first step."""
        y = system.start.detach()
        zeros = y.new_zeros(y.shape[:-1])
        never = zeros > 0
        # A step that is too long for the system's known decay is unstable from the start.
        unstable = zeros < h * system.decay_rate - tableau.stable_below + 1e-9
        return cls(tableau, h, y, zeros, never.expand(_STREAK - 1, *never.shape), unstable, never, zeros)

    @property
    def reach(self) -> float:
        """The fraction of the step over which a check follows the derivative: that of the first stage."""
        return self.tableau.rows[0][0]

    def after_one(self, sizes: Tensor, y: Tensor) -> Self:
        """Add one check, which `measure` made at the state `y`."""
        return self.after(sizes[None], self.centre.lerp(y, 2 / (self.checks + 2)).detach())

    def after(self, sizes: Float[Tensor, "check 3 *batch"], centre: Tensor) -> Self:
        """Add several checks, and replace the centre."""
        seen = replace(self, checks=self.checks + len(sizes), waiting=(*self.waiting, sizes), centre=centre)
        return seen._judged() if sum(map(len, seen.waiting)) >= _CHECKS_AT_ONCE else seen

    def _judged(self) -> Self:
        """Fold the waiting checks into the evidence."""
        speed, size_per_step, change = torch.cat(self.waiting).unbind(1)
        moving = speed > 1e-4 * size_per_step  # at rest the derivatives are only rounding
        z = torch.where(moving, change / (self.reach * speed), 0)  # h |λ|
        persists = speed > 0.9 * torch.cat([self.speed[None], speed[:-1]])  # the motion is not dying away
        fast = torch.cat([self.recent, (z > 0.95 * self.tableau.stable_below) & persists])
        terms = self.tableau.order + 1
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
        """Warn if the step was unstable.

        A `linearized` run carries gradients or tangent vectors, which can grow even while the state rests.
        """
        if self.waiting:
            return self._judged().warn(system, t, alive, steps, linearized)
        suspects = self.added * (steps / max(self.checks, 1)) > _MIN_GROWTH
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
        """Whether, for one of the `suspects`, the steps amplify a mode at the centre that the flow damps."""
        eigenvalues = system.eigenvalues(t, torch.where(suspects[..., None], self.centre, 0), suspects)
        if eigenvalues is None:
            return False
        z = self.h * eigenvalues
        growth = amplification(self.tableau, z).abs().log()
        amplified = (z.real < 0) & (growth > 0) & (steps * (growth - z.real) > _MIN_GROWTH)
        # If the centre is unstable under the flow too, motion round it is real, and its Jacobian does not apply.
        is_conclusive = (z.real < 0).all(-1) | ~self.moving[suspects].cpu()
        return bool((amplified.any(-1) & is_conclusive).any())
