"""Traced cells, both compiled and evaluated in torch, against the code that they were traced from."""

import ctypes
import math

import pytest
import torch
from torch.nn import functional

import hebbtorch as ht
from hebbtorch.kernels import UnavailableError, time_loop
from hebbtorch.kernels.operations import FORMULAS
from hebbtorch.kernels.packed import Operator
from hebbtorch.kernels.traced import TracedCell
from hebbtorch.kernels.tracing import in_order, trace

UNARY = """neg abs sqrt floor ceil exp expm1 exp2 log log1p log2 log10 sigmoid tanh erf erfc sin cos tan atan sinh cosh square
reciprocal rsqrt sign sgn relu clone positive zeros_like ones_like"""
ACTIVATIONS = (
    "relu6 leaky_relu hardtanh hardsigmoid softplus softsign logsigmoid elu selu gelu silu mish tanhshrink"
)
OPERATIONS = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: getattr(functional, name) for name in ACTIVATIONS.split()},
    "arithmetic": lambda x: torch.sub(2 - x, 3 / (1 + x * x), alpha=2) + torch.add(x, x / 3, alpha=0.5),
    "fused": lambda x: torch.addcdiv(torch.addcmul(x, x, x, value=2), x, 1 + x * x).lerp(x, 0.3),
    "whole powers": lambda x: x**3 + x**0 + (1 + x * x) ** -2.0,
    "powers": lambda x: x.abs() ** 2.5 + 1.1 ** x.clamp(-9, 9) + x ** x.new_tensor(3.0),
    "choices": lambda x: torch.where((x > 0) & ~(x >= 2) | (x == -1), x, -2 * x).masked_fill(x < -3, 1.0),
    "logic": lambda x: x * torch.logical_or(torch.logical_and(x, x <= 1), torch.logical_not(x != -2)),
    "casts": lambda x: (
        (x > 0).float().type_as(x) * x.contiguous().to(x.dtype).type(x.dtype) + (x < 1).double().to(x)
    ),
    "bounds": lambda x: x.clamp(min=-1) + x.clip(-2, 1) + x.clamp_max(0) + x.clamp_min(2),
    "extremes": lambda x: torch.maximum(x, torch.full_like(x, 1)) + torch.minimum(x, -x),
    "remainders": lambda x: x % 4 + torch.remainder(x, -2),
    "heaviside": lambda x: x * torch.heaviside(x.detach(), x.new_tensor(0.3)),
    "in place": lambda x: functional.relu((2 * x).add_(1), inplace=True),
    "options": lambda x: (
        functional.softplus(x, beta=2) + functional.gelu(x, approximate="tanh") + functional.elu(x, 0.5)
    ),
    "threshold": lambda x: (
        functional.threshold(x, 1, -2) + functional.prelu(x, torch.tensor([0.25], dtype=x.dtype))
    ),
    "Erf": ht.Erf(0.1),
    "ErfSigmoid": ht.ErfSigmoid(0.22, 0.1),
    "Step": ht.Step(0.5, 0.8),
}
# These are exact to their last digits even where they are tiny. The others are sums, in which digits cancel.
RELATIVE = {*UNARY.split(), "softplus", "logsigmoid", "elu", "silu"} - {"sin", "cos", "tan", "exp2", "erfc"}


def traced(function, like):
    return TracedCell(lambda field, x: [function(x), x, field], [like, like])


def call(cell, name, x):
    """Call the cell's compiled function `name` on the state `x`, with a tangent vector of ones."""
    out = torch.full((len(x) + 1,), 7, dtype=x.dtype)  # the extra entry shows a write past the end
    structure = time_loop.equations(cell, Operator(None, 0, 0), (), "tangents")
    ones = torch.ones_like(x)
    arrays = [each.data_ptr() for each in (x, x, x, ones, out, out)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 11)(getattr(structure, name))(
        structure.constants, 0, len(ones), 0, 0, *arrays
    )
    assert out[-1] == 7
    return out[:-1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_and_its_derivative_are_torchs(name, dtype):
    function, wide = OPERATIONS[name], torch.logspace(-12, 1.4, 150)
    x = torch.cat([torch.arange(-7, 7, 1 / 16), wide, -wide, torch.tensor([0.0])]).to(dtype)
    exact = x.double().requires_grad_()
    value = function(exact)
    derivative = (
        torch.autograd.grad(value.sum(), exact)[0] if value.requires_grad else torch.zeros_like(exact)
    )
    cell, eps, is_defined = (
        traced(function, x),
        torch.finfo(dtype).eps,
        value.isfinite() & derivative.isfinite(),
    )
    constants = [torch.as_tensor(each, dtype=dtype) for each in cell.constants]
    bounds = {"rtol": 8 * eps, "atol": 0} if name in RELATIVE else {"rtol": 200 * eps, "atol": 30 * eps}
    for found in (call(cell, "output", x), *cell.evaluate([cell.output], constants, x, [x])):
        torch.testing.assert_close(found.double(), value.detach(), equal_nan=True, **bounds)
    # Torch's own derivative of hardsigmoid has its 1/6 in float32.
    rtol = 1e-7 + 400 * eps if name == "hardsigmoid" else 400 * eps
    torch.testing.assert_close(
        call(cell, "send", x).double()[is_defined], derivative[is_defined], rtol=rtol, atol=100 * eps
    )


def test_those_cases_cover_every_formula():
    nodes = (
        node
        for function in OPERATIONS.values()
        for node in in_order(trace(lambda x, f=function: [f(x)], [torch.ones(3)]))
    )
    idle = {"positive", "contiguous", "type", "type_as"}  # here they return their argument, and leave no node
    assert set(FORMULAS) - idle <= {node.operation for node in nodes}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "name", ["exp", "expm1", "log", "log1p", "sigmoid", "tanh", "erf", "erfc", "atan", "floor", "relu"]
)
def test_functions_hold_at_the_ends_of_the_range_and_pass_nan_on(name, dtype):
    limits = torch.finfo(dtype)
    sizes = [
        limits.tiny / 8,
        limits.tiny,
        1,
        math.log(limits.max) - 0.1,
        math.log(limits.max) + 0.1,
        1e10,
        limits.max,
        math.inf,
    ]
    x = torch.tensor([0, math.nan, *sizes, *(-size for size in sizes)], dtype=dtype)
    found, expected = call(traced(OPERATIONS[name], x), "output", x), OPERATIONS[name](x)
    torch.testing.assert_close(found, expected, rtol=4 * limits.eps, atol=limits.tiny, equal_nan=True)


def test_numbers_and_tensors_are_data_so_a_sweep_has_one_listing():
    like = torch.zeros(5)
    shared = {traced(lambda x, gain=gain: (gain * x).tanh(), like).listing for gain in (1, 0, 2.5)}
    by_neuron = traced(lambda x: (torch.arange(5) * x).tanh(), like).listing
    assert len(shared) == 1
    assert by_neuron not in shared


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, x, scale):
        return x if scale is None else scale * x

    @staticmethod
    def backward(context, gradient):
        return -gradient, None


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (torch.lgamma, "'lgamma'"),
        (lambda x: torch.div(x, 2, rounding_mode="floor"), "'div'"),
        (lambda x: x.half().float(), "'half'"),
        (lambda x: x.to(torch.int64).float(), "'to'"),
        (lambda x: x * ((x > 0) + (x > 1)), "'add'"),
        (lambda x: x - x.mean(), "'mean'"),
        (lambda x: 2 * Reversed.apply(x, None), "'unseen'|'view_as'"),
        (lambda x: x if x.sum() > 0 else -x, "out of torch"),
        (lambda x: x + torch.randn(5), "random numbers"),
    ],
)
def test_what_the_formulas_cannot_say_is_refused_by_name(function, reason):
    with pytest.raises(UnavailableError, match=reason):
        traced(function, torch.zeros(5))


def test_a_function_with_its_own_backward_has_values_and_no_derivative():
    assert not traced(lambda x: Reversed.apply(x, 2), torch.zeros(5)).is_differentiable
    assert traced(lambda x: 2 * x, torch.zeros(5)).is_differentiable
