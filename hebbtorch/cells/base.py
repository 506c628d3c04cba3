"""The base class of cells, and how a network's state holds their variables."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn


class Cell(nn.Module):
    """The equations of one neuron, with time in units of τ.

    A subclass names its `variables` and defines `rate` and `forward`. Each method gets the variables in that order,
    as tensors of shape (*batch, N), and must treat every neuron alone, in torch's operations. A parameter is a number, or a tensor that
    broadcasts to that shape. Jacobians come from autograd, so nothing else is needed.

    Example:
        >>> class Oscillator(ht.cells.Cell):
        ...     variables = {"voltage": 0.0, "recovery": 0.0}
        ...
        ...     def rate(self, voltage, recovery):
        ...         return torch.tanh(voltage)
        ...
        ...     def forward(self, field, voltage, recovery):
        ...         return voltage - voltage**3 / 3 - recovery + field, (voltage - recovery / 2) / 10
        >>> ht.DenseNetwork(torch.eye(3), cell=Oscillator()).state_size
        6

    Attributes:
        variables: The name of each variable, and its value where a start leaves it out.
    """

    variables: Mapping[str, float]

    def rate(self, *variables: Any) -> Tensor:
        """The firing rate, which overlaps, correlations and the record "rates" see."""
        raise NotImplementedError(f"{type(self).__name__} has no method rate")

    def output(self, *variables: Any) -> Tensor:
        """What J is applied to. By default it is the rate."""
        return self.rate(*variables)

    def forward(self, field: Tensor, *variables: Any) -> Tensor | Sequence[Tensor]:
        """τ times the rate of change of each variable, where `field` is J · output + input."""
        raise NotImplementedError(f"{type(self).__name__} has no method forward")

    def cue(self, currents: Tensor) -> Tensor:
        """The value of the first variable that stands for those currents, such as a pattern's.

        By default they are added to its value at rest.
        """
        rest = next(iter(self.variables.values()))
        return currents + rest if rest else currents


def derivatives(cell: Cell, field: Tensor, variables: Sequence[Tensor]) -> list[Tensor]:
    """What `cell` returns, as a list in the dtype of the variables. Its parameters may have another."""
    found = cell(field, *variables)
    return [cast(each, variables[0]) for each in ([found] if isinstance(found, Tensor) else found)]


def cast(values: Tensor, like: Tensor) -> Tensor:
    return values if values.dtype is like.dtype else values.to(like.dtype)


def split_state(cell: Cell, state: Float[Tensor, "*batch size"]) -> Sequence[Tensor]:
    """A state holds one variable after another, each for all neurons."""
    count = len(cell.variables)
    return [state] if count == 1 else state.unflatten(-1, (count, -1)).unbind(-2)


def join_state(variables: Sequence[Tensor]) -> Float[Tensor, "*batch size"]:
    return variables[0] if len(variables) == 1 else torch.cat(torch.broadcast_tensors(*variables), -1)


def at_rest(cell: Cell, like: Tensor) -> list[Tensor]:
    """Each variable at the value that `cell` names for it, in the shape of `like`."""
    return [like.new_full((), value).expand(like.shape) for value in cell.variables.values()]


def cued(cell: Cell, currents: Tensor) -> list[Tensor]:
    """The variables of a start that stands for those currents."""
    first = cast(cell.cue(currents), currents)
    return [first, *at_rest(cell, first)[1:]]
