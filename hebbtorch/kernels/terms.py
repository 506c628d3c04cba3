"""Formulas for one neuron, made of a few primitive operations, and their derivatives.

A comparison gives 1 or 0, and `where` takes any number other than 0 as true.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

_serials = itertools.count()


def _binary(operation: str, *, reflected: bool = False) -> Callable[["Term", Any], "Term"]:
    return lambda self, other: apply(operation, *((other, self) if reflected else (self, other)))


class Term:
    """A node of a formula: an operation, under torch's name for it, on other terms.

    A leaf has no operands, and its `label` says what it stands for. `serial` counts terms in order of
    creation.
    """

    def __init__(self, operation: str, operands: Sequence["Term"] = (), label: Any = None) -> None:
        self.operation = operation
        self.operands = operands
        self.label = label
        self.serial = next(_serials)

    __add__, __radd__ = _binary("add"), _binary("add", reflected=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", reflected=True)
    __le__, __ge__ = _binary("le"), _binary("le", reflected=True)

    def __neg__(self) -> "Term":
        return apply("neg", self)

    def __abs__(self) -> "Term":
        return apply("abs", self)


def as_term(value: Term | float) -> Term:
    return value if isinstance(value, Term) else Term("literal", label=float(value))


def apply(operation: str, *operands: Term | float) -> Term:
    return Term(operation, tuple(map(as_term, operands)))


def _primitive(operation: str) -> Callable[..., Term]:
    return functools.partial(apply, operation)


where, equal, floor, sqrt, power = map(_primitive, ("where", "eq", "floor", "sqrt", "pow"))
exp, expm1, log, log1p, sigmoid, tanh = map(_primitive, ("exp", "expm1", "log", "log1p", "sigmoid", "tanh"))
erf, erfc, sin, cos = map(_primitive, ("erf", "erfc", "sin", "cos"))


def clamp(x: Term, least: Any = None, most: Any = None) -> Term:
    """Bound x. As in torch, NaN stays NaN, and the derivative at a bound is still 1."""
    x = x if least is None else where(x < least, least, x)
    return x if most is None else where(x > most, most, x)


def in_order(results: Iterable[Term]) -> list[Term]:
    """All terms that the results are made of, each after its operands."""
    found, waiting = set(), list(results)
    while waiting:
        if (term := waiting.pop()) not in found:
            found.add(term)
            waiting += term.operands
    return sorted(found, key=lambda term: term.serial)


def listing(results: Sequence[Term]) -> tuple[Any, ...]:
    """Describe the formulas as a hashable tuple, which is equal for formulas with the same operations."""
    places = {term: place for place, term in enumerate(in_order(results))}
    lines = ((term.operation, term.label, *(places[each] for each in term.operands)) for term in places)
    return *lines, *(places[result] for result in results)


def _tanh_derivative(x: Term) -> Term:
    """The derivative of tanh, in a form that keeps its digits far out in the tails, unlike 1 − tanh²."""
    small = exp(-2 * abs(x))
    return 4 * small / ((1 + small) * (1 + small))


# For each operand, a rule that multiplies d by the partial derivative of the result y. Multiplying by a number is
# its own transpose, so the same rules serve the forward and the reverse mode.
_RULES: dict[str, Sequence[Callable[..., Term] | None]] = {
    "add": [lambda d, y, a, b: d, lambda d, y, a, b: d],
    "sub": [lambda d, y, a, b: d, lambda d, y, a, b: -d],
    "mul": [lambda d, y, a, b: d * b, lambda d, y, a, b: d * a],
    "div": [lambda d, y, a, b: d / b, lambda d, y, a, b: -d * y / b],
    "pow": [
        lambda d, y, a, b: where(b, d * b * power(a, b - 1), 0),
        lambda d, y, a, b: where(a, d * y * log(a), 0),
    ],
    "where": [None, lambda d, y, c, a, b: where(c, d, 0), lambda d, y, c, a, b: where(c, 0, d)],
    "neg": [lambda d, y, x: -d],
    "abs": [lambda d, y, x: d * ((x > 0) - (x < 0))],
    "sqrt": [lambda d, y, x: d / (2 * y)],
    "exp": [lambda d, y, x: d * y],
    "expm1": [lambda d, y, x: d * (y + 1)],
    "log": [lambda d, y, x: d / x],
    "log1p": [lambda d, y, x: d / (1 + x)],
    "sigmoid": [lambda d, y, x: d * (y * (1 - y))],
    "tanh": [lambda d, y, x: d * _tanh_derivative(x)],
    "erf": [lambda d, y, x: d * (2 / math.sqrt(math.pi) * exp(-x * x))],
    "erfc": [lambda d, y, x: d * (-2 / math.sqrt(math.pi) * exp(-x * x))],
    "sin": [lambda d, y, x: d * cos(x)],
    "cos": [lambda d, y, x: -d * sin(x)],
    "atan": [lambda d, y, x: d / (1 + x * x)],
}


def _links(term: Term) -> list[tuple[Term, Callable[..., Term]]]:
    """The operands of `term` in which it is differentiable, each with its rule."""
    pairs = zip(term.operands, _RULES.get(term.operation, ()), strict=False)
    return [(operand, rule) for operand, rule in pairs if rule is not None]


def _add_to(sums: dict[Term, Term], key: Term, value: Term) -> None:
    sums[key] = sums[key] + value if key in sums else value


def push_forward(results: Sequence[Term], changes: Mapping[Term, Term]) -> list[Term]:
    """Differentiate in forward mode: return the change of each result under small `changes` of some leaves."""
    known = dict(changes)
    for term in in_order(results):
        for operand, rule in _links(term):
            if operand in known:
                _add_to(known, term, rule(known[operand], term, *term.operands))
    return [as_term(known.get(result, 0)) for result in results]


def pull_back(results: Sequence[Term], weights: Sequence[Term], leaves: Sequence[Term]) -> list[Term]:
    """Differentiate in reverse mode: return the derivative of Σ weight · result with respect to each leaf."""
    known: dict[Term, Term] = {}
    for result, weight in zip(results, weights, strict=True):
        _add_to(known, result, weight)
    for term in reversed(in_order(results)):
        for operand, rule in _links(term) if term in known else ():
            _add_to(known, operand, rule(known[term], term, *term.operands))
    return [as_term(known.get(leaf, 0)) for leaf in leaves]


def evaluate(results: Sequence[Term], leaves: Mapping[Term, Tensor], like: Tensor) -> list[Tensor]:
    """Compute the results in plain torch, with the shape and dtype of `like`."""
    values = dict(leaves)
    for term in in_order(results):
        operands = [values[each] for each in term.operands]
        if term.operation == "literal":
            values[term] = like.new_full((), term.label)
        elif term.operation == "where":
            values[term] = torch.where(operands[0] != 0, operands[1], operands[2])
        elif operands:
            values[term] = getattr(torch, term.operation)(*operands).to(like.dtype)
    return [values[result].expand_as(like) for result in results]
