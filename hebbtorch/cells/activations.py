"""Activations Φ and their derivatives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._autograd import elementwise_derivatives
from hebbtorch._checks import ArrayLike

Activation: TypeAlias = Callable[[Tensor], Tensor]
"""An elementwise function of a tensor, such as `torch.tanh` or `ht.Erf(0.1)`.

Autograd gives its derivative. It must be the same for all neurons, and must not change its argument in place.
It may be a module, whose parameters stay trainable. Wherever an activation is asked for, one of the names
`"tanh"`, `"relu"`, `"sigmoid"`, `"erf"`, `"softplus"` and `"linear"` will do too.
"""

_ROOT_2 = math.sqrt(2)


@dataclass(frozen=True)
class Erf:
    """An odd activation that rises from −1 to 1.

        Φ(h) = erf(h/(√2 width))

    Args:
        width: The scale of the currents over which it rises, above 0. The slope at zero is √(2/π)/width.

    Examples:
        >>> ht.Erf(width=0.1)([-0.1, 0.0, 1.0])
        tensor([-0.6827,  0.0000,  1.0000])
    """

    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", _checks.positive_constant("width", self.width))

    def __call__(self, currents: ArrayLike) -> Tensor:
        return torch.erf(_as_tensor(currents) * (1 / (_ROOT_2 * self.width)))


@dataclass(frozen=True)
class ErfSigmoid:
    """An activation that rises from 0 to 1, for rates that cannot be negative.

        Φ(h) = ½ [1 + erf((h − threshold)/(√2 width))]

    Args:
        threshold: The current at which the rate is ½.
        width: The scale of the currents over which it rises, above 0.

    Examples:
        >>> ht.ErfSigmoid(threshold=0.2, width=0.1)([0.0, 0.2, 0.3])
        tensor([0.0228, 0.5000, 0.8413])
    """

    threshold: float
    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _fixed_number("threshold", self.threshold))
        object.__setattr__(self, "width", _checks.positive_constant("width", self.width))

    def __call__(self, currents: ArrayLike) -> Tensor:
        return torch.erfc((_as_tensor(currents) - self.threshold) * (-1 / (_ROOT_2 * self.width))) / 2


@dataclass(frozen=True, init=False)
class Step:
    """A step of height 1, which as `post=` or `pre=` makes a learning rule with a threshold.

    Args:
        threshold: Where the step is. The threshold itself counts as below.
        high: The value above the threshold. Elsewhere the value is `high` − 1. None chooses it so that the
            mean is zero on standard normal patterns.

    Examples:
        >>> ht.Step(threshold=1.645)([0.0, 2.0]).round(decimals=2)
        tensor([-0.0500,  0.9500])
    """

    threshold: float
    high: float

    def __init__(self, threshold: float, high: float | None = None) -> None:
        object.__setattr__(self, "threshold", _fixed_number("threshold", threshold))
        object.__setattr__(
            self,
            "high",
            math.erfc(-self.threshold / _ROOT_2) / 2 if high is None else _fixed_number("high", high),
        )

    def __call__(self, currents: ArrayLike) -> Tensor:
        h = _as_tensor(currents)
        # A comparison would detach the result from autograd's graph, and sign and relu do not.
        return (h - self.threshold).sign().relu() + (self.high - 1)


def linear(currents: Tensor) -> Tensor:
    return currents


NAMED: dict[str, Activation] = {
    "tanh": torch.tanh,
    "relu": torch.relu,
    "sigmoid": torch.sigmoid,
    "erf": torch.erf,
    "softplus": torch.nn.functional.softplus,
    "linear": linear,
}


def _fixed_number(name: str, value: float) -> float:
    """Check a setting that is kept as a float, so that no gradient could reach it."""
    _checks.refuse_gradient(name, value)
    return _checks.number(name, value)


def _as_tensor(currents: ArrayLike) -> Tensor:
    return currents if isinstance(currents, Tensor) else _checks.tensor("currents", currents, finite=False)


def look_up(activation: str | Activation, name: str = "activation") -> Activation:
    """Return the activation of that name, or `activation` itself if it is a function."""
    if isinstance(activation, str):
        return NAMED[_checks.choice(name, activation, NAMED)]
    if not callable(activation) or isinstance(activation, type):
        raise TypeError(
            f"{name}={activation!r} is not a function. Pass a name such as 'tanh', or a function of a tensor."
        )
    return activation


def name_of(activation: Activation) -> str | Activation:
    """Return the name of a named activation, and any other activation as it is."""
    return next((name for name, named in NAMED.items() if named is activation), activation)


def resolve(activation: str | Activation, like: Tensor, name: str = "activation") -> Activation:
    """Look up an activation, and check that a user's own is elementwise in the dtype and on the device of `like`."""
    activation = look_up(activation, name)
    if isinstance(name_of(activation), str):
        return activation
    probe = like.new_tensor([-0.5, 0.25, 1.0])
    argument = probe.clone()
    try:
        with torch.no_grad():
            whole, part = activation(argument), activation(probe[1:].clone())
    except RuntimeError as error:
        raise ValueError(
            f"{name} fails on three {like.dtype} numbers on {like.device}: {str(error).partition(chr(10))[0]} "
            "Pass a function that is the same for every neuron, with any parameters in that dtype and on that device."
        ) from error
    if not torch.equal(argument, probe):
        raise ValueError(f"{name} changes its argument in place. Pass a version that does not.")
    shaped = isinstance(whole, Tensor) and whole.shape == probe.shape
    if not (shaped and torch.allclose(whole[1:], part, rtol=1e-2, equal_nan=True)):
        raise ValueError(f"{name} is not elementwise. Pass a torch function that maps each number alone.")
    return activation


def on_host(activation: Activation) -> Activation:
    """Wrap a module so that it computes on the CPU in float64, as the theory does.

    The parameters are converted at each call, so the wrapper sees later changes to them.
    """
    if not isinstance(activation, torch.nn.Module):
        return activation

    def call(currents: Tensor) -> Tensor:
        tensors = itertools.chain(activation.named_parameters(), activation.named_buffers())
        moved = {
            name: each.to("cpu", torch.float64 if each.is_floating_point() else None)
            for name, each in tensors
        }
        found: Tensor = torch.func.functional_call(activation, moved, (currents,))
        return found

    return call


def resolve_for_theory(activation: str | Activation) -> Activation:
    """Look up an activation, and check it as the theory will call it: on the CPU in float64."""
    activation = look_up(activation)
    resolve(on_host(activation), torch.empty(0, dtype=torch.float64, device="cpu"))
    return activation


def threshold_of(activation: Activation) -> float | None:
    """Return the current at which a built-in activation is steepest or starts to rise, and None for any other."""
    if type(activation) is ErfSigmoid or type(activation) is Step:
        return activation.threshold
    return 0.0 if type(activation) is Erf or isinstance(name_of(activation), str) else None


def derivative(activation: Activation, currents: Tensor) -> Tensor:
    """Compute Φ′ at the currents. The result is itself differentiable."""
    if activation is torch.tanh:  # unlike 1 − tanh², this keeps its digits far out in the tails
        doubled = currents + currents
        return (doubled.sigmoid() * doubled.neg().sigmoid()).mul_(4)
    if activation is torch.erf:
        return _erf_derivative(currents, 1.0, 1.0)
    if type(activation) is Erf:
        return _erf_derivative(currents, 1 / (_ROOT_2 * activation.width), 1.0)
    if type(activation) is ErfSigmoid:
        return _erf_derivative(currents - activation.threshold, 1 / (_ROOT_2 * activation.width), 0.5)
    return elementwise_derivatives(lambda given: [activation(given)], [currents])[0][0]


def _erf_derivative(currents: Tensor, scale: float, height: float) -> Tensor:
    """The derivative of height · erf(scale · r) with respect to r."""
    z = currents * scale
    return (-z * z).exp() * (2 * height * scale / math.sqrt(math.pi))
