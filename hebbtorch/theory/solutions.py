"""What has been solved for one set of equations, so that nothing is solved twice."""

from functools import cached_property

import torch
from torch import Tensor

from hebbtorch.theory import pointwise
from hebbtorch.theory.boundary import Outline, extreme_point, trace
from hebbtorch.theory.equations import Equations
from hebbtorch.theory.tracer import Points


class Solutions:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self._extremes: dict[bool, Points] = {}
        self._latest: tuple[Tensor, pointwise.Field] | None = None

    @cached_property
    def outline(self) -> Outline:
        return trace(self.equations)

    def extreme(self, *, radial: bool) -> Points:
        if radial not in self._extremes:
            self._extremes[radial] = extreme_point(self.equations, radial=radial)
        return self._extremes[radial]

    def field(self, w: Tensor) -> pointwise.Field:
        """Only the latest points are kept, as for a density and a correlator on one grid."""
        latest = self._latest
        if latest is None or not torch.equal(latest[0], w):
            latest = self._latest = (w, pointwise.solve(self.equations, w))
        return latest[1]
