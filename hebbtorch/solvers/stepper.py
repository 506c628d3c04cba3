"""The solver core: it carries a `System` forward, with one step size and a status for each member.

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
    """No step crosses a break of the system, and `piece` holds the breaks on either side of the present one."""

    noise: Noise | None = None

    def __init__(self, system: System, alive: Tensor, start: float, end: float) -> None:
        self.system, self.end, self.began_alive = system, end, alive
        self.t, self.y, self.alive = start, system.start, alive
        self.steps = self.rejected = self.evaluations = 0
        self.piece, self.masking = (-math.inf, math.inf), not alive.all()

    def advance(self, t: float) -> Tensor:
        """Go on to time `t`, and return the coordinates there."""
        raise NotImplementedError

    def known_derivative(self) -> Tensor | None:
        """The derivative at the time last advanced to, if it comes to within the tolerance at no further evaluation."""
        return None

    def fork(self) -> Self:
        """A stepper that goes on from here and leaves this one as it is."""
        return copy.copy(self)

    def warn(self) -> None:
        """Report what went wrong during the run."""
        if lost := int((self.began_alive & ~self.alive).sum()):
            warn(
                f"{lost} of {self.alive.numel()} members diverged. Their results are NaN; see `.ok`. "
                "Check the activation and the input, and for a fixed step try a smaller dt."
            )

    def _enter(self, t: float) -> None:
        """Move on to the piece that holds `t`."""
        breaks = self.system.breaks
        k = bisect.bisect_right(breaks, t)
        self.piece = (breaks[k - 1] if k else -math.inf, breaks[k] if k < len(breaks) else math.inf)

    def _within(self, t: float) -> float:
        """A step that ends at a jump must see the input before it."""
        return min(max(t, self.piece[0]), math.nextafter(self.piece[1], -math.inf))

    def _derivative(self, t: float, y: Tensor) -> Tensor:
        self.evaluations += 1
        derivative = self.system.derivative(self._within(t), y)
        return self._parked(derivative) if self.masking else derivative

    def _bounded(self) -> Tensor:
        """Members count as diverged well before they overflow."""
        return self.system.size(self.y.detach()) < torch.finfo(self.y.dtype).max ** 0.4

    def _retire(self, sound: Tensor) -> None:
        """Park the other members at zero."""
        self.alive = self.alive & sound
        self.y = self._parked(self.y)

    def _parked(self, values: Tensor) -> Tensor:
        return torch.where(self.alive[..., None], values, 0)
