"""Stand-ins for the gradient, so that adaptive steps keep it as accurate as the trajectory.

Autograd differentiates the steps that were taken. At rest the solver sees no error and takes long steps, and an input of
zero shows no shape. But the gradient still follows the linearised dynamics, and the input's dependence on its parameters.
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
    """The probes' own state: a tangent vector, and about the most that a nudged input can have moved the state."""

    vector: Tensor | None = None
    reach: Tensor | float = 0.0


class GradientProbe:
    """Takes one tangent vector for each member through the steps, and nudges the parameters of an input function."""

    def __init__(self, system: System, rtol: float, columns: Sequence[Tensor]) -> None:
        self.system, self.rtol, self.columns = system, rtol, columns
        self.fresh: Tensor | None = None

    def error(
        self,
        times: Sequence[float],
        h: float,
        y: Tensor,
        path: list[Tensor],
        before: Sensitivity,
        *,
        after_break: bool,
    ) -> tuple[Tensor, Sensitivity]:
        """The error of a step from `y` for the gradient, as a fraction of what is allowed, and the probes after it.

        `times` and `path` are the times and the derivatives of the step's stages.
        """
        system, rtol = self.system, self.rtol
        if self.fresh is None:
            self.fresh = system.probe_vector()
        if self.fresh is None:
            return y.new_zeros(()), before
        points = (combine(y, h, row, path[: len(row)]).detach() for row in ((), *DOPRI5.rows))
        jacobians = list(map(system.linearized, times, points))
        nudged, reach = system.input_sensitivity(times), before.reach

        start = self.fresh
        if before.vector is not None:
            # A new row of a stimulus, and a function at any time, may excite modes that had died away.
            share = 0.5 if after_break or nudged is not None else rtol / 10
            start = torch.add(normalize(before.vector.nan_to_num(0, 0, 0), dim=-1), self.fresh, alpha=share)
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
