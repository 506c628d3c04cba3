"""Activations on blocks."""

from typing import Any

from hebbtorch.kernels.layout import ERF, LINEAR, RELU, SOFTPLUS, TANH
from hebbtorch.kernels.loops.blocks import power_of_two, repeat, where_above
from hebbtorch.kernels.loops.memory import inline

_WHOLE = 1.5 * 2**23  # adding this in float32 rounds to a whole number


@inline
def curve(kind: int, z: Any) -> Any:
    if kind == TANH:
        return tanh(z)
    if kind == ERF:
        return _erf(z)
    if kind == RELU:
        return where_above(0.0, z, 0.0, z)
    if kind == SOFTPLUS:
        return where_above(0.0, z, 0.0, z) + _log1p(_decay(_magnitude(z)))
    return z if kind == LINEAR else where_above(z, 0.0, 1.0, 0.0)


@inline
def derivative(kind: int, z: Any, value: Any) -> Any:
    """Of the curve, which has that `value` at z."""
    if kind == TANH:
        return 1 - value * value
    if kind == ERF:
        return 1.1283791670955126 * _decay(z * z)
    if kind == RELU:
        return where_above(z, 0.0, 1.0, 0.0)
    if kind == SOFTPLUS:
        small = _decay(_magnitude(z))
        return where_above(z, 0.0, 1.0, small) / (1 + small)
    return repeat(1.0 if kind == LINEAR else 0.0)


@inline
def tanh(r: Any) -> Any:
    """A rational function, fitted for the least relative error, 2e-8, up to where float32 cannot tell tanh from 1."""
    r = where_above(r, 9.0, 9.0, where_above(-9.0, r, -9.0, r))
    z = r * r
    above = 1 + z * (0.133839804 + z * (3.49899624e-3 + z * (2.06612653e-5 + z * 1.34198259e-8)))
    below = 1 + z * (0.467173019 + z * (2.5890207e-2 + z * (3.29103864e-4 + z * 7.80473096e-7)))
    return r * above / below


@inline
def _erf(r: Any) -> Any:
    """Fitted as tanh is, and as closely."""
    r = where_above(r, 3.92, 3.92, where_above(-3.92, r, -3.92, r))
    z = r * r
    above = 1.12837915 + z * (
        0.190407312 + z * (5.27488398e-2 + z * (3.7656547e-3 + z * (2.8488383e-4 + z * 2.05008401e-6)))
    )
    below = 1 + z * (
        0.502076827 + z * (0.114109466 + z * (1.49692917e-2 + z * (1.16254516e-3 + z * 3.80917392e-5)))
    )
    return r * above / below


@inline
def _magnitude(z: Any) -> Any:
    return where_above(z, 0.0, z, 0.0 - z)


@inline
def _decay(z: Any) -> Any:
    """exp(−z) for z ≥ 0, as a power of two times a Taylor series. It stops short of subnormal numbers, which are slow."""
    bounded = where_above(60.0, z, z, 60.0)
    halvings = (bounded * 1.4426950408889634 + _WHOLE) - _WHOLE
    x = (halvings * 0.693359375 - bounded) - halvings * 2.12194440e-4  # ln 2, in two parts
    series = 1 + x * (
        1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    )
    return series * power_of_two(0.0 - halvings)


@inline
def _log1p(x: Any) -> Any:
    """For x from 0 to 1, as 2 artanh(x/(2 + x))."""
    s = x / (2 + x)
    z = s * s
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9 + z * (2 / 11 + z * (2 / 13)))))))
