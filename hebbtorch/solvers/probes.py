"""Error estimates that make adaptive steps keep the gradient as accurate as the trajectory.

Autograd differentiates the steps that were taken. At rest the solver sees no error and takes long steps, and
an input of zero amplitude has no shape to resolve. The gradient still follows the linearised dynamics and the
input's dependence on its parameters, so the steps must resolve those too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hebbtorch.solvers.step_control import MOMENT
from hebbtorch.solvers.steps import combine, runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_ERROR


class Sensitivity(NamedTuple):
    """What a `GradientProbe` carries from one step to the next.

    Attributes:
        vector: A tangent vector for each member, or None before the first step.
        reach: Roughly how far the state can have been moved by perturbing the input's parameters.
    """

    vector: Tensor | None = None
    reach: Tensor | float = 0.0


class GradientProbe:
    """Estimates a step's error in the gradient, from a tangent vector and from a perturbed input function."""

    def __init__(self, system: System, rtol: float, columns: Sequence[Tensor]) -> None:
        self.system, self.rtol, self.columns = system, rtol, columns
        self.seed_vector: Tensor | None = None

    def error(
        self,
        times: Sequence[float],
        h: float,
        y: Tensor,
        derivatives: list[Tensor],
        before: Sensitivity,
        *,
        after_break: bool,
    ) -> tuple[Tensor, Sensitivity]:
        """Return the gradient's relative error in a step from `y`, and the probe's state after the step.

        `times` and `derivatives` are those of the step's stages. `before` is the probe's state at the step's
        start, and `after_break` says whether the step starts at a break of the input.
        """
        system, rtol = self.system, self.rtol
        if self.seed_vector is None:
            self.seed_vector = system.probe_vector()
        if self.seed_vector is None:
            return y.new_zeros(()), before
        points = (combine(y, h, row, derivatives[: len(row)]).detach() for row in ((), *DOPRI5.rows))
        jacobians = list(map(system.linearized, times, points))
        nudged, reach = system.input_sensitivity(times), before.reach

        start = self.seed_vector
        if before.vector is not None:
            # A new row of a stimulus, and a function at any time, may excite modes that had died away.
            share = 0.5 if after_break or nudged is not None else rtol / 10
            start = torch.add(
                normalize(before.vector.nan_to_num(0, 0, 0), dim=-1), self.seed_vector, alpha=share
            )
        step = runge_kutta_step(
            DOPRI5, lambda k, v: jacobians[k](v), start, jacobians[0](start), h, self.columns
        )
        difference = torch.stack(step.derivatives, -1) @ start.new_tensor(DOPRI5_ERROR)
        error = difference.norm(dim=-1).nan_to_num(0, 0) * (h / rtol)
        if nudged is not None:
            roughness, change, rounding = nudged
            reach = reach + (change - reach).clamp_min(0) * -math.expm1(-h)
            allowed = rtol * (reach + MOMENT * change) + h * rounding
            error = torch.maximum(error, (h * roughness / allowed).nan_to_num(0))
        return error, Sensitivity(step.y, reach)
