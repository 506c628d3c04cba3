"""How an input function changes with its parameters, so that adaptive steps resolve what its gradient needs."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hebbtorch import _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch.solvers.tableaus import DOPRI5_ROUGHNESS

_NUDGE = 0.01


class InputProbe(TorchFunctionMode):
    """How a function's value changes when all that it reads and that requires gradients is nudged."""

    def __init__(self, function: Callable[[float], ArrayLike], cast: Callable[[ArrayLike], Tensor]) -> None:
        super().__init__()
        self.function, self.cast, self.nudges = function, cast, 0
        self.twins: dict[int, tuple[Tensor, Tensor]] = {}

    def error(self, times: Sequence[float]) -> Tensor | None:
        """For the times of a step's stages: the change's error in a unit step, its size, and its rounding.

        None if the function has no such parameters there, or does not take other values for them.
        """
        before = self.nudges
        try:
            with self:
                nudged = [self.function(t) for t in times]
            nudged = self._nudged(nudged)  # a function may return a parameter untouched
        except (ValueError, RuntimeError):
            return None
        if self.nudges == before:
            return None
        values = torch.broadcast_tensors(*map(self.cast, [*nudged, *map(self.function, times)]))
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
