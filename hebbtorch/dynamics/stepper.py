"""The solver core: it carries a `System` forward, with one step size and a status for each member.

Steppers replace their tensors and never write into them, so a shallow copy is a checkpoint.
"""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from typing import Self

import torch
from torch import Tensor

from hebbtorch.dynamics.systems import System


def count_steps(span: float, step: float) -> int:
    """Steps that cover `span`, where a quotient that is whole up to rounding counts as whole."""
    return max(1, math.ceil(span / step * (1 - 1e-12)))


class Stepper(ABC):
    def __init__(self, system: System, end: float) -> None:
        self.system, self.end = system, end
        self.t, self.y = 0.0, system.start
        self.alive = self.y.new_ones(self.y.shape[:-1], dtype=torch.bool)
        self.steps = self.rejected = self.evaluations = 0

    @abstractmethod
    def advance(self, t: float) -> Tensor:
        """Go on to time `t`, and return the coordinates there."""

    @abstractmethod
    def known_slope(self) -> Tensor | None:
        """The slope at the time last advanced to, if it comes to within the tolerance at no further evaluation."""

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

    def _retire(self, sound: Tensor | bool = True) -> None:
        """Park diverged members at zero, well before overflow could leak NaN into shared gradients."""
        bounded = self.system.size(self.y.detach()) < torch.finfo(self.y.dtype).max ** 0.4
        self.alive = self.alive & bounded & sound
        self.y = self._parked(self.y)

    def _parked(self, values: Tensor) -> Tensor:
        return torch.where(self.alive[..., None], values, 0)
