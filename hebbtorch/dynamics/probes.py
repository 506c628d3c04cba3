"""Stand-ins for the gradient, so that adaptive steps keep it as accurate as the trajectory.

Autograd differentiates the steps that were taken. A state at rest makes no error in any step, and an input of zero
has no shape, but the gradient still follows the linearised dynamics and the input's dependence on its parameters.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad
from torch.overrides import TorchFunctionMode

from hebbtorch import _seeding
from hebbtorch.dynamics.drives import FunctionDrive
from hebbtorch.dynamics.systems import System
from hebbtorch.dynamics.tableaus import DOPRI5_ROUGHNESS

_NUDGE = 0.01


class TangentProbe:
    """The linearised dynamics of one tangent vector for each member.

    Where the coupling has fewer coordinates than there are neurons, a last one stands for those that only leak.
    """

    def __init__(self, system: System, gains: Tensor) -> None:
        self.coupling, self.width = system.coupling, system.coupling.width
        plain = _seeding.sample(_seeding.gaussian, 0, "probe", (), (1, self.width), gains)
        plain, ones = normalize(plain, dim=-1).expand(*gains.shape[:-1], 1, -1), torch.ones_like(gains)
        # A single fast mode among thousands would go unnoticed in a random vector.
        sharp = normalize(self.coupling.push(self.coupling.push(plain, ones), ones), dim=-1)
        self.leaking = int(self.width < gains.shape[-1])
        self.fresh = normalize(pad((plain + sharp / 2)[..., 0, :], (0, self.leaking), value=0.5), dim=-1)

    def renewed(self, vector: Tensor | None, share: float) -> Tensor:
        """Of unit length, with a share of every mode again."""
        if vector is None:
            return self.fresh
        return torch.add(normalize(vector.nan_to_num(0, 0, 0), dim=-1), self.fresh, alpha=share)

    def slope(self, vector: Tensor, gains: Tensor) -> Tensor:
        pushed = self.coupling.push(vector[..., None, : self.width], gains)[..., 0, :]
        return pad(pushed, (0, self.leaking)) - vector


class InputProbe(TorchFunctionMode):
    """How a function's value changes when all that it reads and that requires gradients is nudged."""

    def __init__(self, drive: FunctionDrive) -> None:
        super().__init__()
        self.drive, self.nudges = drive, 0
        self.twins: dict[int, tuple[Tensor, Tensor]] = {}

    def error(self, times: Sequence[float]) -> Tensor | None:
        """For the times of a step's stages: the change's error in a unit step, its size, and its rounding.

        None if the function has no such parameters there, or does not take other values for them.
        """
        before = self.nudges
        try:
            with self:
                nudged = [self.drive.raw(t) for t in times]
            nudged = self._nudged(nudged)  # a function may return a parameter untouched
        except (ValueError, RuntimeError):
            return None
        if self.nudges == before:
            return None
        values = torch.broadcast_tensors(*map(self.drive.cast, nudged), *map(self.drive, times))
        moved, plain = torch.stack(values).reshape(2, len(times), -1)
        change = (moved - plain).nan_to_num(0, 0, 0)
        rounding = 10 * torch.finfo(plain.dtype).eps * plain.nan_to_num(0, 0, 0).norm(dim=-1).max()
        return torch.stack(
            [(change.new_tensor(DOPRI5_ROUGHNESS) @ change).norm(), change.norm(dim=-1).max(), rounding]
        )

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return func(
            *self._nudged(args), **{key: self._nudged(value) for key, value in (kwargs or {}).items()}
        )

    def _nudged(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._nudged, value))
        if not (isinstance(value, Tensor) and value.requires_grad):
            return value
        if id(value) not in self.twins:
            direction = _seeding.sample(_seeding.gaussian, len(self.twins), "nudge", (), value.shape, value)
            self.twins[id(value)] = (value, value.detach() + _NUDGE * (direction.sign() + direction))
        self.nudges += 1
        return self.twins[id(value)][1]
