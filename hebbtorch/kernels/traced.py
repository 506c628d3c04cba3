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

_reads_field: dict[Any, bool] = {}  # by the cell's code, since training asks at every step


class TracedCell:
    """`equations(field, *variables)` gives the output, the rate, and then the rate of change of each variable.

    Every number and tensor that the code uses is one of `constants`, and is data to the compiled functions. So they
    are cached by the operations alone.

    Attributes:
        is_differentiable: False if some part ran without autograd, as inside an `autograd.Function` with its own backward.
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
        name = node.operation
        if name == "argument":
            return [self.field, *self.variables][node.operands[0]]
        is_known = node.dtype in (torch.float32, torch.float64) or (
            node.dtype is torch.bool and name in _LOGIC
        )
        if name == "prelu":  # it lays several weights along the batch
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
        if isinstance(value, Node):
            return self._known[value]
        if not isinstance(value, Tensor | int | float):
            return value
        place, is_by_neuron = len(self.constants), isinstance(value, Tensor) and value.shape[-1:].numel() > 1
        self.constants.append(value)
        self.leaves.append(_row("constants", place) if is_by_neuron else Term("number", label=place))
        return self.leaves[-1]

    @functools.cached_property
    def listing(self) -> tuple[Any, ...]:
        return terms.listing([self.output, self.rate, *self.changes])

    @functools.cached_property
    def trained(self) -> list[int]:
        """The places of the constants that want a gradient."""
        return [place for place, each in enumerate(self.constants) if getattr(each, "requires_grad", False)]

    @property
    def adjoint_reads_field(self) -> bool:
        if (key := (self.listing, tuple(self.trained))) not in _reads_field:
            found = (result.term for results in self._adjoint().values() for result in results)
            _reads_field[key] = self.field in terms.in_order(found)
        return _reads_field[key]

    def compiled(self, kind: str) -> dict[str, int]:
        """The address of each function of one `kind`: "values", "tangents", "gains" or "adjoint"."""
        functions, dtype = getattr(self, f"_{kind}"), self.like.dtype
        key = (kind, dtype, self.listing, tuple(self.trained) if kind == "adjoint" else ())
        return cache.written(key, lambda: write_module(functions(), dtype))

    def _values(self) -> dict[str, list[Result]]:
        return {"output": _out([self.output]), "rate": _out([self.rate]), "derivative": _out(self.changes)}

    def _vector(self) -> list[Term]:
        return [_row("vector", index) for index in range(len(self.variables))]

    def _tangents(self) -> dict[str, list[Result]]:
        """For the Jacobian A + B J C and a vector x: C x to send through J, and A x + B · change on receiving that."""
        vector = dict(zip(self.variables, self._vector(), strict=True))
        received = push_forward(self.changes, vector | {self.field: _row("change")})
        return {"send": _out(push_forward([self.output], vector)), "receive": _out(received)}

    def _gains(self) -> dict[str, list[Result]]:
        """B C x, for tangent vectors in the coupling's own coordinates."""
        (sent,) = push_forward([self.output], dict(zip(self.variables, self._vector(), strict=True)))
        return {"send": _out(push_forward(self.changes, {self.field: sent}))}

    def _adjoint(self) -> dict[str, list[Result]]:
        """Bᵀ x to send through Jᵀ, and Aᵀ x + Cᵀ · change on receiving that, with the output and the constants' gradients.

        The rows for those gradients follow the constants.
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
        """Some of the formulas in plain torch, with those values of the constants."""
        leaves = zip(
            [self.field, *self.variables, *self.leaves], [field, *variables, *constants], strict=True
        )
        return terms.evaluate(results, dict(leaves), variables[0])


def _row(array: str, row: int = 0) -> Term:
    return Term("row", label=(array, row))


def _out(results: Sequence[Term]) -> list[Result]:
    return [Result("out", row, term) for row, term in enumerate(results)]
