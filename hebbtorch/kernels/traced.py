"""A cell's torch code as formulas, and as the compiled functions that the time loop calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hebbtorch.kernels import UnavailableError, cache, terms
from hebbtorch.kernels.elementwise import Result, write_module
from hebbtorch.kernels.operations import FORMULAS, is_structural
from hebbtorch.kernels.terms import Term, pull_back, push_forward
from hebbtorch.kernels.tracing import Node, in_order, trace

_LOGIC = {
    "and",
    "or",
    "invert",
    "logical_and",
    "logical_or",
    "logical_not",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
}

_reads_field: dict[Any, bool] = {}  # caches `adjoint_reads_field`, which training asks at every step


class TracedCell:
    """A cell's equations as formulas, from which compiled functions are generated.

    `equations(field, *variables)` must return the output, the rate, and then each variable's time derivative.
    Every number and tensor that it uses is passed to the compiled functions as data, so those are cached by
    their operations alone.

    Attributes:
        constants: Those numbers and tensors.
        leaves: The term that stands for each constant.
        changes: The formula for each variable's time derivative.
        is_differentiable: False if some part ran without autograd, as inside an `autograd.Function`.
    """

    def __init__(self, equations: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]) -> None:
        self.like, self.field = arguments[0], _row("field")
        self.variables = [_row("state", index) for index in range(len(arguments) - 1)]
        self.constants: list[Tensor | float] = []
        self.leaves: list[Term] = []
        if (results := trace(equations, arguments)) is None:
            raise UnavailableError(
                "the cell draws random numbers or takes values out of torch, as an `if` on a tensor does"
            )
        self._known: dict[Node, Term] = {}
        for node in in_order(results):
            self._known[node] = self._translate(node)
        self.is_differentiable = all(node.is_recorded for node in self._known)
        self.output, self.rate, *self.changes = map(self._operand, results)

    def _translate(self, node: Node) -> Term:
        """Convert one traced operation into a formula, or raise `UnavailableError`."""
        name = node.operation
        if name == "argument":
            return [self.field, *self.variables][node.operands[0]]
        is_known = node.dtype in (torch.float32, torch.float64) or (
            node.dtype is torch.bool and name in _LOGIC
        )
        if name == "prelu":  # torch would apply several weights along axis 1, and not by neuron
            is_known = is_known and node.operands[1].numel() == 1
        if is_known and name in FORMULAS:
            operands = [
                each if is_structural(name, k, each) else self._operand(each)
                for k, each in enumerate(node.operands)
            ]
            options = {key: self._operand(each) for key, each in node.options.items() if key != "inplace"}
            try:
                if isinstance(term := FORMULAS[name](*operands, **options), Term):
                    return term
            except (TypeError, ValueError):  # an option that the formula lacks
                pass
        raise UnavailableError(
            f"the cell uses the operation {name!r}, which the compiled loop lacks in this form"
        )

    def _operand(self, value: Any) -> Any:
        """Return the term for an operand. A number or a tensor is registered as a new constant."""
        if isinstance(value, Node):
            return self._known[value]
        if not isinstance(value, Tensor | int | float):
            return value
        place = len(self.constants)
        is_by_neuron = isinstance(value, Tensor) and value.shape[-1:].numel() > 1
        self.constants.append(value)
        self.leaves.append(_row("constants", place) if is_by_neuron else Term("number", label=place))
        return self.leaves[-1]

    @functools.cached_property
    def listing(self) -> tuple[Any, ...]:
        """A hashable description of the operations, without the constants' values."""
        return terms.listing([self.output, self.rate, *self.changes])

    @functools.cached_property
    def trained(self) -> list[int]:
        """The indices of the constants that require a gradient."""
        return [place for place, each in enumerate(self.constants) if getattr(each, "requires_grad", False)]

    @property
    def adjoint_reads_field(self) -> bool:
        """Whether the backward pass needs the field, so that the tape must store it."""
        if (key := (self.listing, tuple(self.trained))) not in _reads_field:
            found = (result.term for results in self._adjoint().values() for result in results)
            _reads_field[key] = self.field in terms.in_order(found)
        return _reads_field[key]

    def compiled(self, kind: str) -> dict[str, int]:
        """Compile the functions of one `kind`, and return their addresses by name.

        The kinds are "values", "tangents", "gains" and "adjoint". The method of the same name defines each.
        """
        functions, dtype = getattr(self, f"_{kind}"), self.like.dtype
        key = (kind, dtype, self.listing, tuple(self.trained) if kind == "adjoint" else ())
        return cache.written(key, lambda: write_module(functions(), dtype))

    def _values(self) -> dict[str, list[Result]]:
        """The cell's own equations."""
        return {"output": _out([self.output]), "rate": _out([self.rate]), "derivative": _out(self.changes)}

    def _vector(self) -> list[Term]:
        return [_row("vector", index) for index in range(len(self.variables))]

    def _tangents(self) -> dict[str, list[Result]]:
        """The two halves of a product of the Jacobian A + B J C with a vector x.

        "send" gives C x, to which J is applied. "receive" gets that product as `change`, and gives A x + B ·
        change.
        """
        vector = dict(zip(self.variables, self._vector(), strict=True))
        received = push_forward(self.changes, vector | {self.field: _row("change")})
        return {"send": _out(push_forward([self.output], vector)), "receive": _out(received)}

    def _gains(self) -> dict[str, list[Result]]:
        """ "send" gives B C x, for tangent vectors in the coupling's own coordinates."""
        (sent,) = push_forward([self.output], dict(zip(self.variables, self._vector(), strict=True)))
        return {"send": _out(push_forward(self.changes, {self.field: sent}))}

    def _adjoint(self) -> dict[str, list[Result]]:
        """The two halves of a product of the transposed Jacobian with a vector x.

        "send" gives Bᵀ x, to which Jᵀ is applied. "receive" gets that product as `change`, and gives Aᵀ x +
        Cᵀ · change. It also stores the cell's output, and adds to the gradients of the trained constants,
        whose rows come after those of the constants.
        """
        vector, count = self._vector(), len(self.variables)
        leaves = [*self.variables, *(self.leaves[place] for place in self.trained)]
        found = pull_back([*self.changes, self.output], [*vector, _row("change")], leaves)
        gradients = [
            Result("constants", len(self.constants) + k, term) for k, term in enumerate(found[count:])
        ]
        return {
            "send": _out(pull_back(self.changes, vector, [self.field])),
            "receive": [*_out(found[:count]), Result("extra", 0, self.output), *gradients],
        }

    def evaluate(
        self, results: Sequence[Term], constants: Sequence[Tensor], field: Tensor, variables: Sequence[Tensor]
    ) -> list[Tensor]:
        """Compute some of the formulas in plain torch, with those values of the constants."""
        leaves = zip(
            [self.field, *self.variables, *self.leaves], [field, *variables, *constants], strict=True
        )
        return terms.evaluate(results, dict(leaves), variables[0])


def _row(array: str, row: int = 0) -> Term:
    return Term("row", label=(array, row))


def _out(results: Sequence[Term]) -> list[Result]:
    return [Result("out", row, term) for row, term in enumerate(results)]
