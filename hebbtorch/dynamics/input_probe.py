"""Measure how an input function depends on its parameters, so that adaptive steps resolve its gradient too."""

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
    """Evaluates an input function with its trainable parameters slightly perturbed.

    The parameters are not known beforehand. So while this mode is active, every tensor that requires
    gradients is replaced by a perturbed copy on its way into a torch operation.
    """

    def __init__(self, function: Callable[[float], ArrayLike], cast: Callable[[ArrayLike], Tensor]) -> None:
        super().__init__()
        self.function, self.cast, self.replacements = function, cast, 0
        self.copies: dict[int, tuple[Tensor, Tensor]] = {}  # by id: the original, kept alive, and its copy

    def error(self, times: Sequence[float]) -> Tensor | None:
        """Measure the change that the perturbation makes to the input, at the `times` of a step's stages.

        Returns three numbers: the error of integrating that change over a step of length 1, its largest norm,
        and its rounding error. Returns None if the function reads no trainable tensor, or rejects the copies.
        """
        before = self.replacements
        try:
            with self:
                nudged = [self.function(t) for t in times]
            nudged = self._nudged(nudged)  # a function may return a parameter untouched
        except (ValueError, RuntimeError):
            return None
        if self.replacements == before:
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
        """Replace each tensor in `value` that requires gradients by its perturbed copy."""
        if type(value) in (list, tuple):
            return type(value)(map(self._nudged, value))
        if not (isinstance(value, Tensor) and value.requires_grad):
            return value
        if id(value) not in self.copies:
            direction = _seeding.sample(_seeding.gaussian, len(self.copies), "nudge", (), value.shape, value)
            self.copies[id(value)] = (value, value.detach() + _NUDGE * (direction.sign() + direction))
        self.replacements += 1
        return self.copies[id(value)][1]
