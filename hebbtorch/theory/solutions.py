"""What has been solved for one set of equations, so that nothing is solved twice."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory import pointwise
from hebbtorch.theory.boundary import Outline, extreme_point, trace
from hebbtorch.theory.equations import Equations
from hebbtorch.theory.heights import Height
from hebbtorch.theory.outliers import find_outliers
from hebbtorch.theory.tracer import Points

_MAX_EXTREMES = 8


class Solutions:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._extremes: dict[Height, Points] = {}
        self._latest: tuple[Tensor, pointwise.Field] | None = None

    @cached_property
    def outline(self) -> Outline:
        return trace(self.equations)

    def extreme(self, height: Height) -> Points:
        if height not in self._extremes:
            if len(self._extremes) == _MAX_EXTREMES:  # training a cell makes a new height at each step
                self._extremes.popitem()
            self._extremes[height] = extreme_point(self.equations, height)
        return self._extremes[height]

    @cached_property
    def outliers(self) -> np.ndarray:
        return find_outliers(self.equations)

    def field(self, w: Tensor) -> pointwise.Field:
        """The solution at the points `w`. The latest is kept, since one grid often serves several calls."""
        latest = self._latest
        if latest is None or not torch.equal(latest[0], w):
            latest = self._latest = (w, pointwise.solve(self.equations, w))
        return latest[1]
