"""A cell's part of the Jacobian, by autograd.

For a cell with V variables, τ times the network's Jacobian is A + B J C. Each neuron has a V × V block A and V-vectors B and C.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hebbtorch import _checks
from hebbtorch._autograd import elementwise_derivatives, is_transformed
from hebbtorch.cells.activations import derivative
from hebbtorch.cells.base import Cell, at_rest, cast, derivatives
from hebbtorch.cells.leaky import Current, Rate, is_plain
from hebbtorch.cells.structure import Dependence, Structure


class Blocks(NamedTuple):
    """A, B and C. The last axis has length 1 where all neurons share the values.

    B is zero but for the `driven` variables, and C but for those that are `sent`.
    """

    state: Float[Tensor, "*batch variable variable neuron"]
    input: Float[Tensor, "*batch variable neuron"]
    output: Float[Tensor, "*batch variable neuron"]
    driven: tuple[int, ...] = (0,)
    sent: tuple[int, ...] = (0,)

    def transposed(self) -> "Blocks":
        return Blocks(self.state.transpose(-2, -3), self.output, self.input, self.sent, self.driven)

    def shared_where_equal(self) -> "Blocks":
        """With one copy of what happens to be the same in all neurons. Gradients need each neuron's own."""

        def narrowed(block: Tensor) -> Tensor:
            if block.shape[-1] == 1 or _checks.differentiated(block) or is_transformed():
                return block
            return block[..., :1] if torch.equal(block, block[..., :1].expand_as(block)) else block

        return self._replace(
            state=narrowed(self.state), input=narrowed(self.input), output=narrowed(self.output)
        )

    def resolvent(self, s: complex = 0.0) -> Float[Tensor, "*batch variable variable neuron"]:
        """(s − A)⁻¹, which is not finite where s is an eigenvalue of A."""
        if self.state.shape[-2] == 1:
            return 1 / (s - self.state)
        state = self.state.movedim(-1, -3)
        identity = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)
        inverse, singular = torch.linalg.inv_ex(s * identity - state)
        return torch.where(singular[..., None, None] == 0, inverse, torch.nan).movedim(-3, -1)

    def transfer(self, resolvent: Tensor) -> Float[Tensor, "*batch neuron"]:
        """χ(s) = C (s − A)⁻¹ B: how much of a small field each neuron passes on to its output."""
        return (self.output * apply_blocks(resolvent, self.input)).sum(-2)


def apply_blocks(
    blocks: Float[Tensor, "*batch variable variable neuron"], vectors: Float[Tensor, "*batch variable neuron"]
) -> Float[Tensor, "*batch variable neuron"]:
    """Each neuron's block times its vector."""
    total = blocks[..., 0, :] * vectors[..., :1, :]
    for column in range(1, blocks.shape[-2]):
        total = torch.addcmul(total, blocks[..., column, :], vectors[..., column : column + 1, :])
    return total


class Linearization:
    """The blocks of `cell` at any state, for variables like `like`. Those that cannot change are computed once."""

    def __init__(self, cell: Cell, like: Tensor) -> None:
        self.cell, self.like, self.structure = cell, like, Structure(cell, like)

    @property
    def needs_field(self) -> bool:
        """Whether the blocks depend on the field, which takes a product with J."""
        return self.structure.input is Dependence.STATE

    def __call__(
        self, field: Tensor | None, variables: Sequence[Tensor], *, exact_tails: bool = False
    ) -> Blocks:
        """`field` may be None unless the blocks need it. `exact_tails` keeps the digits of tiny gains, at some cost."""
        structure = self.structure
        arguments = torch.broadcast_tensors(self.like if field is None else field, *variables, self.like)[:-1]
        with _ExactTanh() if exact_tails else contextlib.nullcontext():
            is_linear = max(structure.state, structure.input) < Dependence.STATE
            state, input = self._constant_dynamics if is_linear else self._dynamics(arguments)
            is_linear = structure.output < Dependence.STATE
            output = self._constant_output if is_linear else self._output(arguments[1:])
        return Blocks(state, input, output, structure.driven, structure.sent)

    @cached_property
    def _constant_dynamics(self) -> tuple[Tensor, Tensor]:
        """A and B at rest, which are those of every state if the equations are linear."""
        return self._dynamics([self.like, *at_rest(self.cell, self.like)])

    @cached_property
    def _constant_output(self) -> Tensor:
        return self._output(at_rest(self.cell, self.like))

    def _dynamics(self, arguments: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        rows = elementwise_derivatives(
            lambda field, *variables: derivatives(self.cell, field, variables), arguments
        )
        state = _stack([_column(row[1:], self.structure.state) for row in rows], -3)
        return state, _column([row[0] for row in rows], self.structure.input)

    def _output(self, variables: Sequence[Tensor]) -> Tensor:
        (row,) = elementwise_derivatives(lambda *given: [self.cell.output(*given)], variables)
        return _column(row, self.structure.output)

    @cached_property
    def bare_blocks(self) -> Blocks | None:
        """For a plain cell, those without the slope of Φ, which make 1 + A + B J C equal to J. Other cells have none."""
        if not is_plain(self.cell):
            return None
        one = self.like.new_ones((1, 1))
        return Blocks(-one[None], one, one)

    @cached_property
    def unit_leak_gains(self) -> Callable[[Any, Tensor], Tensor] | None:
        """For a cell with one variable, A = −1, and B or C equal to 1: the other, as a function of the field and the variable.

        The most common cells are of this kind, and it spares their runs a call of autograd at every stage.
        """
        cell = self.cell
        if isinstance(cell, Rate) and is_plain(cell):
            return lambda field, _: derivative(cell.activation, field)
        if isinstance(cell, Current) and is_plain(cell):
            return lambda _, current: derivative(cell.activation, current)
        if self.structure.is_leaky_integrator:
            return lambda _, variable: derivative(lambda given: cast(cell.output(given), given), variable)
        return None


def _column(entries: Sequence[Tensor], dependence: Dependence) -> Tensor:
    return _stack([entry[..., :1] for entry in entries] if dependence is Dependence.NOTHING else entries, -2)


def _stack(parts: Sequence[Tensor], axis: int) -> Tensor:
    return parts[0].unsqueeze(axis) if len(parts) == 1 else torch.stack(list(parts), axis)


class _ExactTanh(TorchFunctionMode):
    """Autograd takes the derivative of tanh as 1 − tanh², which rounds to zero in the tails. A sigmoid's does not."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func not in (torch.tanh, Tensor.tanh) or kwargs:
            return result
        side = torch.ones_like(result).copysign(result.detach())
        tail = -2 * side * torch.sigmoid(-2 * side * args[0])
        return result.detach() + (tail - tail.detach())
