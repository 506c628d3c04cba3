"""A cell's part of the Jacobian, by autograd.

For a cell with V variables, τ times the network's Jacobian is A + B J C. Each neuron has

    A   V × V   the derivative of its equations with respect to its variables
    B   V       their derivative with respect to its field
    C   V       the derivative of its output with respect to its variables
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
    """The blocks A, B and C of all neurons. The last axis has length 1 where all neurons share the values.

    Attributes:
        state: A.
        input: B.
        output: C.
        driven: The variables whose equations the field enters. B is zero for the others.
        sent: The variables that the output depends on. C is zero for the others.
    """

    state: Float[Tensor, "*batch variable variable neuron"]
    input: Float[Tensor, "*batch variable neuron"]
    output: Float[Tensor, "*batch variable neuron"]
    driven: tuple[int, ...] = (0,)
    sent: tuple[int, ...] = (0,)

    def transposed(self) -> "Blocks":
        return Blocks(self.state.transpose(-2, -3), self.output, self.input, self.sent, self.driven)

    def shared_where_equal(self) -> "Blocks":
        """Keep one copy of each block that is equal in all neurons, unless gradients need each neuron's own."""

        def narrowed(block: Tensor) -> Tensor:
            if block.shape[-1] == 1 or _checks.differentiated(block) or is_transformed():
                return block
            return block[..., :1] if torch.equal(block, block[..., :1].expand_as(block)) else block

        return self._replace(
            state=narrowed(self.state), input=narrowed(self.input), output=narrowed(self.output)
        )

    def resolvent(self, s: complex = 0.0) -> Float[Tensor, "*batch variable variable neuron"]:
        """Compute (s − A)⁻¹, which is not finite where s is an eigenvalue of A."""
        if self.state.shape[-2] == 1:
            return 1 / (s - self.state)
        state = self.state.movedim(-1, -3)
        identity = torch.eye(state.shape[-1], dtype=state.dtype, device=state.device)
        inverse, singular = torch.linalg.inv_ex(s * identity - state)
        return torch.where(singular[..., None, None] == 0, inverse, torch.nan).movedim(-3, -1)

    def transfer(self, resolvent: Tensor) -> Float[Tensor, "*batch neuron"]:
        """Compute χ(s) = C (s − A)⁻¹ B, which is how much of a small field each neuron passes on to its output."""
        return (self.output * apply_blocks(resolvent, self.input)).sum(-2)


def apply_blocks(
    blocks: Float[Tensor, "*batch variable variable neuron"], vectors: Float[Tensor, "*batch variable neuron"]
) -> Float[Tensor, "*batch variable neuron"]:
    """Multiply each neuron's vector by its block."""
    total = blocks[..., 0, :] * vectors[..., :1, :]
    for column in range(1, blocks.shape[-2]):
        total = torch.addcmul(total, blocks[..., column, :], vectors[..., column : column + 1, :])
    return total


class Linearization:
    """Computes the blocks of `cell` at any state, for variables shaped like `like`. Constant ones are computed once."""

    def __init__(self, cell: Cell, like: Tensor) -> None:
        self.cell, self.like, self.structure = cell, like, Structure(cell, like)

    @property
    def needs_field(self) -> bool:
        """Whether the blocks depend on the field, which takes a product with J."""
        return self.structure.input is Dependence.STATE

    def __call__(
        self, field: Tensor | None, variables: Sequence[Tensor], *, exact_tails: bool = False
    ) -> Blocks:
        """Compute the blocks at those variables. `field` may be None unless `needs_field`.

        `exact_tails` keeps the digits of the tiny gains of saturated neurons, at some cost.
        """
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
    def unit_gain_blocks(self) -> Blocks | None:
        """The blocks of a plain cell with Φ′ set to 1, for which 1 + A + B J C is J itself. None for other cells."""
        if not is_plain(self.cell):
            return None
        one = self.like.new_ones((1, 1))
        return Blocks(-one[None], one, one)

    @cached_property
    def unit_leak_gains(self) -> Callable[[Any, Tensor], Tensor] | None:
        """A function from the field and the variable to the gains φ, or None if the cell has no such shortcut.

        The shortcut needs one variable, A = −1, and B or C equal to 1. The other of the two is then φ. The most
        common cells are of this kind, and it spares their runs a call of autograd at every stage.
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
    """Stack a derivative for each variable, and keep one neuron's alone if all are known to be equal."""
    return _stack([entry[..., :1] for entry in entries] if dependence is Dependence.NOTHING else entries, -2)


def _stack(parts: Sequence[Tensor], axis: int) -> Tensor:
    return parts[0].unsqueeze(axis) if len(parts) == 1 else torch.stack(list(parts), axis)


class _ExactTanh(TorchFunctionMode):
    """Gives tanh a derivative that keeps its digits in the tails, where autograd's 1 − tanh² rounds to zero."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func not in (torch.tanh, Tensor.tanh) or kwargs:
            return result
        # tanh(x) = side + tail. The value stays that of tanh, and the gradient is that of the tail.
        side = torch.ones_like(result).copysign(result.detach())
        tail = -2 * side * torch.sigmoid(-2 * side * args[0])
        return result.detach() + (tail - tail.detach())
