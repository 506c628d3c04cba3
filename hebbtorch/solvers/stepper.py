"""The base class of the solvers, which advance a batch with one step size and track which members diverge.

Steppers replace their tensors and never write into them, so a shallow copy is a checkpoint.
"""

import bisect
import copy
import math
from typing import Self

import torch
from torch import Tensor

from hebbtorch._warnings import warn
from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.system import System


class Stepper:
    """Advances a `System` in time. No step crosses one of the system's breaks.

    Attributes:
        t: The time reached.
        y: The coordinates at that time.
        alive: Whether each member is still finite. The others have diverged.
        began_alive: The same, at the start of the run.
        piece: The breaks before and after the present step.
        masking: Whether the derivatives of the members that diverged are set to zero.
    """

    noise: Noise | None = None

    def __init__(self, system: System, alive: Tensor, start: float, end: float) -> None:
        self.system, self.end, self.began_alive = system, end, alive
        self.t, self.y, self.alive = start, system.start, alive
        self.steps = self.rejected = self.evaluations = 0
        self.piece, self.masking = (-math.inf, math.inf), not alive.all()

    def advance(self, t: float) -> Tensor:
        """Advance to time `t`, and return the coordinates there."""
        raise NotImplementedError

    def known_derivative(self) -> Tensor | None:
        """The derivative at the time last advanced to, or None if it would cost an extra evaluation."""
        return None

    def fork(self) -> Self:
        """Return a copy that can go on from here, and leaves this stepper as it is."""
        return copy.copy(self)

    def warn(self) -> None:
        """Report what went wrong during the run."""
        if lost := int((self.began_alive & ~self.alive).sum()):
            warn(
                f"{lost} of {self.alive.numel()} members diverged. Their results are NaN; see `.ok`. "
                "Check the activation and the input, and for a fixed step try a smaller dt."
            )

    def _enter_piece(self, t: float) -> None:
        """Set `piece` to the breaks on either side of `t`."""
        breaks = self.system.breaks
        k = bisect.bisect_right(breaks, t)
        self.piece = (breaks[k - 1] if k else -math.inf, breaks[k] if k < len(breaks) else math.inf)

    def _clamp_to_piece(self, t: float) -> float:
        """Clamp `t` to the present piece, so that a step that ends at a jump sees the input before it."""
        return min(max(t, self.piece[0]), math.nextafter(self.piece[1], -math.inf))

    def _derivative(self, t: float, y: Tensor) -> Tensor:
        self.evaluations += 1
        derivative = self.system.derivative(self._clamp_to_piece(t), y)
        return self._zero_diverged(derivative) if self.masking else derivative

    def _is_bounded(self) -> Tensor:
        """Whether each member is below the size at which it counts as diverged, which is far from overflow."""
        return self.system.size(self.y.detach()) < torch.finfo(self.y.dtype).max ** 0.4

    def _mark_diverged(self, healthy: Tensor) -> None:
        """Mark the members that are not `healthy` as diverged, and set their coordinates to zero."""
        self.alive = self.alive & healthy
        self.y = self._zero_diverged(self.y)

    def _zero_diverged(self, values: Tensor) -> Tensor:
        return torch.where(self.alive[..., None], values, 0)
