"""The base class of cells, and how a network's state holds their variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn


class Cell(nn.Module):
    """The equations of one neuron, with time in units of τ. Subclass it to write your own.

    A subclass names its `variables` and defines `rate` and `forward`. Jacobians come from autograd, so runs,
    spectra, Lyapunov exponents and fixed points need nothing else. A network checks three rules when it is built:

    - Every method treats each neuron alone, in torch's operations. It gets the variables in their order, as
      tensors of shape `(*batch, N)`, and returns such tensors. Use `torch.where` in place of `if`.
    - `forward` returns one derivative for each variable, in that order.
    - A parameter is a number, or a tensor that broadcasts to `(*batch, N)`. Make it an `nn.Parameter` to train
      it, or a buffer so that it moves and is saved with the network.

    Attributes:
        variables: The name of each variable and its value at rest, which it takes where a start leaves it out.
            A run does not need these values to be a fixed point, but `SpectralLaw.through` does. No variable may have the name of a built-in record.

    Examples:
        >>> class Oscillator(ht.cells.Cell):
        ...     variables = {"voltage": 0.0, "recovery": 0.0}
        ...     def rate(self, voltage, recovery):
        ...         return torch.tanh(voltage)
        ...     def forward(self, field, voltage, recovery):
        ...         return voltage - voltage**3 / 3 - recovery + field, (voltage - recovery / 2) / 10
        >>> ht.DenseNetwork(torch.eye(3), cell=Oscillator()).state_size
        6
    """

    variables: Mapping[str, float]

    def rate(self, *variables: Any) -> Tensor:
        """Compute the firing rate, from which overlaps, correlations and the record `"rates"` are taken.

        Args:
            *variables: The cell's variables in their order, each of shape `(*batch, N)`.

        Returns:
            The rates, of shape `(*batch, N)`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method rate")

    def output(self, *variables: Any) -> Tensor:
        """Compute what the neuron sends to the others, which J is applied to. By default that is the rate.

        Args:
            *variables: The cell's variables in their order, each of shape `(*batch, N)`.

        Returns:
            The outputs, of shape `(*batch, N)`.
        """
        return self.rate(*variables)

    def forward(self, field: Tensor, *variables: Any) -> Tensor | Sequence[Tensor]:
        """Compute τ times the rate of change of each variable.

        Args:
            field: What the neuron receives, J · output + input, of shape `(*batch, N)`.
            *variables: The cell's variables in their order, each of shape `(*batch, N)`.

        Returns:
            A tensor of shape `(*batch, N)` for each variable, in their order. With one variable, the tensor
            alone will do.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method forward")

    def cue(self, currents: Tensor) -> Tensor:
        """Turn currents, such as a pattern, into a starting value of the first variable.

        By default they are added to its value at rest. The command and `measure_capacity` start from a pattern
        in this way.

        Args:
            currents: A current for each neuron, of shape `(*batch, N)`.

        Returns:
            The first variable, in the same shape.
        """
        rest = next(iter(self.variables.values()))
        return currents + rest if rest else currents


def derivatives(cell: Cell, field: Tensor, variables: Sequence[Tensor]) -> list[Tensor]:
    """Call `cell`, and return its derivatives as a list in the variables' dtype, whatever that of its parameters."""
    found = cell(field, *variables)
    return [cast(each, variables[0]) for each in ([found] if isinstance(found, Tensor) else found)]


def cast(values: Tensor, like: Tensor) -> Tensor:
    return values if values.dtype is like.dtype else values.to(like.dtype)


def split_state(cell: Cell, state: Float[Tensor, "*batch size"]) -> Sequence[Tensor]:
    """Take a state apart into the cell's variables. It holds one after another, each for all neurons."""
    count = len(cell.variables)
    return [state] if count == 1 else state.unflatten(-1, (count, -1)).unbind(-2)


def join_state(variables: Sequence[Tensor]) -> Float[Tensor, "*batch size"]:
    return variables[0] if len(variables) == 1 else torch.cat(torch.broadcast_tensors(*variables), -1)


def at_rest(cell: Cell, like: Tensor) -> list[Tensor]:
    """Return each variable at its value in `cell.variables`, in the shape of `like`."""
    return [like.new_full((), value).expand(like.shape) for value in cell.variables.values()]


def cued_variables(cell: Cell, currents: Tensor) -> list[Tensor]:
    """Return the variables of a start from those currents: the first is `cell.cue` of them, and the others rest."""
    first = cast(cell.cue(currents), currents)
    return [first, *at_rest(cell, first)[1:]]
