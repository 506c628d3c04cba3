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


class NoiseLevels:
    """The argument `noise`, checked. `levels` has those that are not zero, by the position of their variable."""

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
        """`batch`, with any axes that the levels add."""
        for level in self.levels.values():
            batch = (
                _checks.broadcast("noise", level.shape[:-1], batch) if isinstance(level, Tensor) else batch
            )
        return batch

    def rows_like(self, state: Tensor) -> Tensor | None:
        """Numbers are drawn for the noisy variables alone, so adding a quiet one to a cell leaves a seed's noise as it is."""
        return state.detach()[..., : len(self.levels) * self.neurons] if self.levels else None

    def add(self, state: Float[Tensor, "*batch size"], row: Tensor, weight: float) -> Tensor:
        variables = list(state.split(self.neurons, -1)) if state.shape[-1] > self.neurons else [state]
        draws = row.split(self.neurons, -1) if len(self.levels) > 1 else [row]
        for (index, level), drawn in zip(self.levels.items(), draws, strict=True):
            if isinstance(level, Tensor):
                variables[index] = torch.addcmul(variables[index], level, drawn, value=weight)
            else:
                variables[index] = torch.add(variables[index], drawn, alpha=level * weight)
        return variables[0] if len(variables) == 1 else torch.cat(variables, -1)


def _level(net: Network, name: str, value: Any) -> float | Tensor:
    _checks.refuse_gradient(name, value)
    if not isinstance(value, list | tuple) and all(size == 1 for size in getattr(value, "shape", ())):
        return _checks.positive(name, value, or_zero=True)
    levels = _checks.tensor(name, value, dtype=net.dtype, device=net.device).detach()
    require_width(net, levels.shape, name=name)
    _checks.positive(name, levels.min(), or_zero=True)
    return levels if levels.any() else 0.0
