"""Read from a trace of a cell's code which of its blocks A, B and C are constant, or the same in all neurons.

Values at a few states could not show that a derivative is constant, since it may change just beyond them. The trace
holds for all states. An operation that is not recognised counts as nonlinear, which may cost time but never gives a
wrong result.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hebbtorch.cells.base import Cell, at_rest, derivatives
from hebbtorch.kernels.tracing import Node, in_order, trace

_SMOOTH = {
    *("argument", "add", "sub", "mul", "div", "neg", "to", "square"),
    *("tanh", "sigmoid", "erf", "erfc", "softplus", "exp", "expm1", "sin", "cos", "gelu", "silu"),
}
_CONTINUOUS = _SMOOTH | {
    "pow",
    "abs",
    "relu",
    "leaky_relu",
    "prelu",
    "elu",
    "clamp",
    "clamp_min",
    "clamp_max",
}
_FIELD = 0  # the field's position among a cell's arguments; the variables follow it


class Dependence(IntEnum):
    """What a derivative may depend on: nothing, the neuron alone, or the state too. A higher value includes the lower."""

    NOTHING = 0
    NEURON = 1
    STATE = 2


class Structure:
    """What is known of the blocks of `cell` at all states, for variables shaped like `like`.

    Each method of the cell is traced when it is first asked about.
    """

    def __init__(self, cell: Cell, like: Tensor) -> None:
        self.cell, self.like = cell, like

    def _arguments(self) -> list[Tensor]:
        return [self.like.new_zeros(()).expand(self.like.shape), *at_rest(self.cell, self.like)]

    @cached_property
    @torch.no_grad()
    def _dynamics(self) -> list[Any] | None:
        return trace(lambda field, *variables: derivatives(self.cell, field, variables), self._arguments())

    @cached_property
    @torch.no_grad()
    def _output(self) -> list[Any] | None:
        return trace(lambda _, *variables: [self.cell.output(*variables)], self._arguments())

    @cached_property
    def _rows(self) -> list[dict[int, Dependence]]:
        """For each variable's equation, the arguments that enter it, and what its derivative in each depends on."""
        count = len(self.cell.variables)
        return _dependences(self._dynamics, count, range(count + 1))

    @cached_property
    def _output_row(self) -> dict[int, Dependence]:
        return _dependences(self._output, 1, range(1, len(self.cell.variables) + 1))[0]

    @cached_property
    def state(self) -> Dependence:
        """What A depends on. A is the derivative of the equations with respect to the variables."""
        kinds = (kind for row in self._rows for argument, kind in row.items() if argument != _FIELD)
        return max(kinds, default=Dependence.NOTHING)

    @cached_property
    def input(self) -> Dependence:
        """What B depends on. B is the derivative of the equations with respect to the field."""
        return max(row.get(_FIELD, Dependence.NOTHING) for row in self._rows)

    @cached_property
    def output(self) -> Dependence:
        """What C depends on. C is the derivative of the output with respect to the variables."""
        return max(self._output_row.values(), default=Dependence.NOTHING)

    @cached_property
    def driven(self) -> tuple[int, ...]:
        """The variables whose equations the field enters. B is zero for the others."""
        return tuple(index for index, row in enumerate(self._rows) if _FIELD in row) or (0,)

    @cached_property
    def sent(self) -> tuple[int, ...]:
        """The variables that enter the output. C is zero for the others."""
        return tuple(argument - 1 for argument in sorted(self._output_row)) or (0,)

    @cached_property
    def keeps_low_rank(self) -> bool:
        """Whether V·P coordinates carry a tangent vector along a whole run, where J has rank P.

        All neurons must share A. And B or C must stay constant, and point the same way in every neuron.
        """
        return self.state is Dependence.NOTHING and (
            self.has_fixed_input or _has_fixed_direction(self.output, self.sent)
        )

    @property
    def has_fixed_input(self) -> bool:
        """Whether B stays constant, and points the same way in every neuron."""
        return _has_fixed_direction(self.input, self.driven)

    @cached_property
    def is_leaky_integrator(self) -> bool:
        """Whether there is one variable x, whose derivative is exactly field − x."""
        if len(self.cell.variables) > 1 or self._dynamics is None:
            return False
        return _signed_terms(self._dynamics[0]) in ([(_FIELD, 1), (1, -1)], [(1, -1), (_FIELD, 1)])

    @property
    def leaves_torch(self) -> bool:
        """Whether some values go where the trace cannot follow them, as into NumPy."""
        return self._dynamics is None or self._output is None

    @property
    def is_smooth(self) -> bool:
        return self._uses_only(_SMOOTH)

    @property
    def is_continuous(self) -> bool:
        return self._uses_only(_CONTINUOUS)

    def _uses_only(self, operations: set[str]) -> bool:
        if self._dynamics is None or self._output is None:
            return False
        nodes = in_order([*self._dynamics, *self._output])
        return all(node.operation in operations and "rounding_mode" not in node.options for node in nodes)


def _dependences(
    results: list[Any] | None, count: int, arguments: Sequence[int]
) -> list[dict[int, Dependence]]:
    """For each traced result, map each argument that enters it to what that derivative depends on.

    This is the chain rule on the graph. Without a trace, each of the `count` results may depend on all `arguments`
    in any way.
    """
    if results is None:
        return [dict.fromkeys(arguments, Dependence.STATE)] * count
    known: dict[Node, dict[int, Dependence]] = {}
    for node in in_order(results):
        if node.operation == "argument":
            known[node] = {node.operands[0]: Dependence.NOTHING}
            continue
        row, own = known.setdefault(node, {}), _dependence_of_operation(node)
        for parent in node.parents():
            for argument, kind in known[parent].items():
                row[argument] = max(kind, own, row.get(argument, kind))
    return [known[result] if isinstance(result, Node) else {} for result in results]


def _dependence_of_operation(node: Node) -> Dependence:
    """What the derivative of one operation with respect to its operands depends on."""
    constants = [each for each in node.operands if not isinstance(each, Node)]
    if node.options:
        return Dependence.STATE
    if node.operation in ("add", "sub", "neg") or (node.operation == "to" and _is_cast_to_floats(node)):
        return Dependence.NOTHING
    if constants and (
        node.operation == "mul" or (node.operation == "div" and isinstance(node.operands[0], Node))
    ):
        is_shared = getattr(constants[0], "shape", ())[-1:] in ((), (1,))
        return Dependence.NOTHING if is_shared else Dependence.NEURON
    return Dependence.STATE


def _is_cast_to_floats(node: Node) -> bool:
    return getattr(node.operands[-1], "is_floating_point", False) is True


def _signed_terms(node: Any, sign: int = 1) -> list[tuple[int | None, int]]:
    """Flatten a sum into pairs of an argument's position and a sign. Any other term has None as its position."""
    if not isinstance(node, Node) or node.options:
        return [(None, sign)]
    if node.operation == "argument":
        return [(node.operands[0], sign)]
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(node.operation, ())
    if len(signs) != len(node.operands):
        return [(None, sign)]
    return [
        term
        for each, own in zip(node.operands, signs, strict=True)
        for term in _signed_terms(each, sign * own)
    ]


def _has_fixed_direction(dependence: Dependence, used: tuple[int, ...]) -> bool:
    """Whether B or C is constant and parallel in all neurons. `used` lists its entries that are not zero."""
    return dependence is Dependence.NOTHING or (dependence is Dependence.NEURON and len(used) == 1)
