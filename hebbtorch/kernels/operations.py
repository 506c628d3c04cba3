"""The operations of torch that a compiled cell may use, each as a formula. Arguments have torch's names and order."""

import math
from collections.abc import Callable
from typing import Any

from hebbtorch.kernels import terms
from hebbtorch.kernels.terms import (
    Term,
    apply,
    clamp,
    equal,
    erf,
    exp,
    expm1,
    floor,
    log1p,
    sigmoid,
    tanh,
    where,
)

_MAX_FACTORS = 16  # the largest integer exponent that becomes a product


def _power(x: Term, exponent: Term | float) -> Term:
    """Raise x to a power. A small integer exponent arrives as a plain number, and becomes a product."""
    if isinstance(exponent, Term) or exponent % 1 or abs(exponent) > _MAX_FACTORS:
        return terms.power(x, exponent)
    product = math.prod([x] * abs(int(exponent)), start=terms.as_term(1))
    return product if exponent >= 0 else 1 / product


def is_structural(operation: str, position: int, value: Any) -> bool:
    """Whether an operand is compiled into the code, as an integer exponent is.

    All other numbers are passed as data, so that changing them does not cause recompilation.
    """
    return operation == "pow" and position == 1 and isinstance(value, int | float) and value % 1 == 0


def _relu(x: Term) -> Term:
    return where(x <= 0, 0, x)


def _maximum(a: Term, b: Term) -> Term:
    """At a tie each side gets half of the derivative."""
    return where(a > b, a, where(a < b, b, (a + b) / 2))


def _minimum(a: Term, b: Term) -> Term:
    return -_maximum(-a, -b)


def _softplus(x: Term, beta: Any = 1, threshold: Any = 20) -> Term:
    return where(x * beta > threshold, x, log1p(exp(clamp(x * beta, None, threshold))) / beta)


def _elu(x: Term, alpha: Any = 1) -> Term:
    return where(x > 0, x, alpha * expm1(clamp(x, None, 0)))


def _hardtanh(x: Term, min_val: Any = -1, max_val: Any = 1) -> Term:
    return where(x <= min_val, min_val, where(x >= max_val, max_val, x))


def _gelu(x: Term, approximate: str = "none") -> Term:
    if approximate == "tanh":
        return x / 2 * (1 + tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)))
    return x / 2 * (1 + erf(x * math.sqrt(0.5)))


def _same(x: Term, *_: Any, **__: Any) -> Term:
    return x


def _as_bool(x: Term) -> Term:
    """Return 1 where x is not zero, and 0 elsewhere."""
    return where(x, 1, 0)


_PRIMITIVES = "neg abs sqrt floor exp expm1 log log1p sigmoid tanh erf erfc sin cos atan detach mul lt le eq"

FORMULAS: dict[str, Callable[..., Term]] = {
    **{name: lambda *operands, name=name: apply(name, *operands) for name in _PRIMITIVES.split()},
    **dict.fromkeys(("to", "type", "type_as", "float", "double", "clone", "contiguous", "positive"), _same),
    "add": lambda a, b, *, alpha=1: a + alpha * b,
    "sub": lambda a, b, *, alpha=1: a - alpha * b,
    "div": lambda a, b: a / b,
    "pow": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / terms.sqrt(x),
    "addcmul": lambda x, a, b, *, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, *, value=1: x + value * a / b,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "zeros_like": lambda _: terms.as_term(0),
    "ones_like": lambda _: terms.as_term(1),
    "full_like": lambda _, fill_value: fill_value,
    "new_tensor": lambda _, data: data,
    # Comparisons and choices
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: 1 - equal(a, b),
    **dict.fromkeys(("and", "logical_and"), lambda a, b: _as_bool(a) * _as_bool(b)),
    **dict.fromkeys(("or", "logical_or"), lambda a, b: where(a, 1, _as_bool(b))),
    **dict.fromkeys(("invert", "logical_not"), lambda x: where(x, 0, 1)),
    **dict.fromkeys(("sign", "sgn"), lambda x: (x > 0) - (x < 0)),
    "where": lambda condition, input, other: where(condition, input, other),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "heaviside": lambda x, values: where(equal(x, 0), values, x > 0),
    "maximum": _maximum,
    "minimum": _minimum,
    "clamp": lambda x, min=None, max=None: clamp(x, min, max),
    "clamp_min": lambda x, min: clamp(x, min, None),
    "clamp_max": lambda x, max: clamp(x, None, max),
    "ceil": lambda x: -floor(-x),
    "remainder": lambda a, b: a - b * floor(a / b),
    # Functions
    "tan": lambda x: terms.sin(x) / terms.cos(x),
    "sinh": lambda x: (expm1(x) - expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "exp2": lambda x: exp(x * math.log(2)),
    "log2": lambda x: terms.log(x) / math.log(2),
    "log10": lambda x: terms.log(x) / math.log(10),
    # Activations
    "relu": _relu,
    "relu6": lambda x: _hardtanh(x, 0, 6),
    "leaky_relu": lambda x, negative_slope=0.01: where(x > 0, x, x * negative_slope),
    "prelu": lambda x, weight: where(x > 0, x, x * weight),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "hardtanh": _hardtanh,
    "hardsigmoid": lambda x: _hardtanh(x + 3, 0, 6) / 6,
    "softplus": _softplus,
    "softsign": lambda x: x / (1 + abs(x)),
    "log_sigmoid": lambda x: -_softplus(-x, 1, 40),
    "elu": _elu,
    "selu": lambda x: 1.0507009873554805 * _elu(x, 1.6732632423543772),
    "gelu": _gelu,
    "silu": lambda x: x * sigmoid(x),
    "mish": lambda x: x * tanh(_softplus(x, 1, 40)),
    "tanhshrink": lambda x: x - tanh(x),
}
