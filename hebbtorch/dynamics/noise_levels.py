"""How much noise each variable of each neuron gets."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.model.network import Network
from hebbtorch.model.states import require_width

NoiseArgument: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""The level of white noise, which adds level · √(2τ) dW to τ dx.

A number, or an array that broadcasts to `(*batch, N)`, applies to the cell's first variable. A dict gives such
a level for each variable by name.
"""


class NoiseLevels:
    """The checked argument `noise`. `levels` maps the index of each noisy variable to its nonzero level."""

    def __init__(self, net: Network, noise: NoiseArgument) -> None:
        names, self.neurons = list(net.cell.variables), net.neurons
        if isinstance(noise, Mapping):
            keys = {_checks.choice("a variable of noise", key, names) for key in noise}
            given = {
                index: _level(net, f"noise[{name!r}]", noise[name])
                for index, name in enumerate(names)
                if name in keys
            }
        else:
            given = {0: _level(net, "noise", noise)}
        self.levels = {index: level for index, level in given.items() if isinstance(level, Tensor) or level}

    def __bool__(self) -> bool:
        return bool(self.levels)

    def __str__(self) -> str:
        level = self.levels.get(0)
        return f"noise={level:g}" if len(self.levels) == 1 and isinstance(level, float) else "noise"

    def broadcast(self, batch: torch.Size) -> torch.Size:
        """Return `batch`, broadcast with the batch axes of the levels."""
        for level in self.levels.values():
            batch = (
                _checks.broadcast("noise", level.shape[:-1], batch) if isinstance(level, Tensor) else batch
            )
        return batch

    def rows_like(self, state: Tensor) -> Tensor | None:
        """Return a tensor with the shape of one step's random numbers, or None without noise.

        Numbers are drawn only for the noisy variables, so adding a quiet variable to a cell does not change
        the noise that a seed gives.
        """
        return state.detach()[..., : len(self.levels) * self.neurons] if self.levels else None

    def add(self, state: Float[Tensor, "*batch size"], row: Tensor, weight: float) -> Tensor:
        """Add level · `weight` · `row` to each noisy variable. `row` holds standard normal numbers."""
        variables = list(state.split(self.neurons, -1)) if state.shape[-1] > self.neurons else [state]
        draws = row.split(self.neurons, -1) if len(self.levels) > 1 else [row]
        for (index, level), drawn in zip(self.levels.items(), draws, strict=True):
            if isinstance(level, Tensor):
                variables[index] = torch.addcmul(variables[index], level, drawn, value=weight)
            else:
                variables[index] = torch.add(variables[index], drawn, alpha=level * weight)
        return variables[0] if len(variables) == 1 else torch.cat(variables, -1)


def _level(net: Network, name: str, value: Any) -> float | Tensor:
    """Check one variable's level, and return it as a float, or as a tensor if it has several entries."""
    _checks.refuse_gradient(name, value)
    if not isinstance(value, list | tuple) and all(size == 1 for size in getattr(value, "shape", ())):
        return _checks.positive(name, value, or_zero=True)
    levels = _checks.tensor(name, value, dtype=net.dtype, device=net.device).detach()
    require_width(net, levels.shape, name=name)
    _checks.positive(name, levels.min(), or_zero=True)
    return levels if levels.any() else 0.0
