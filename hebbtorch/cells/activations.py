"""Activations Φ and their derivatives."""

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

_ROOT_2 = math.sqrt(2)


@dataclass(frozen=True)
class Erf:
    """erf(h/(√2 `width`)), which is odd."""

    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", _checks.constant("width", self.width))

    def __call__(self, currents: ArrayLike) -> Tensor:
        return torch.erf(_as_tensor(currents) * (1 / (_ROOT_2 * self.width)))


@dataclass(frozen=True)
class ErfSigmoid:
    """½ [1 + erf((h − `threshold`)/(√2 `width`))], which rises from 0 to 1."""

    threshold: float
    width: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _plain("threshold", self.threshold))
        object.__setattr__(self, "width", _checks.constant("width", self.width))

    def __call__(self, currents: ArrayLike) -> Tensor:
        return torch.erfc((_as_tensor(currents) - self.threshold) * (-1 / (_ROOT_2 * self.width))) / 2


@dataclass(frozen=True, init=False)
class Step:
    """`high` above `threshold`, and `high` − 1 elsewhere. By default its mean is zero on standard normal patterns."""

    threshold: float
    high: float

    def __init__(self, threshold: float, high: float | None = None) -> None:
        object.__setattr__(self, "threshold", _plain("threshold", threshold))
        object.__setattr__(
            self, "high", math.erfc(-self.threshold / _ROOT_2) / 2 if high is None else _plain("high", high)
        )

    def __call__(self, currents: ArrayLike) -> Tensor:
        h = _as_tensor(currents)
        # Unlike a comparison, this stays in the graph.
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


def _plain(name: str, value: float) -> float:
    _checks.refuse_gradient(name, value)
    return _checks.number(name, value)


def _as_tensor(currents: ArrayLike) -> Tensor:
    return currents if isinstance(currents, Tensor) else _checks.tensor("currents", currents, finite=False)


def look_up(activation: str | Activation, name: str = "activation") -> Activation:
    """The function of that name, or `activation` itself."""
    if isinstance(activation, str):
        return NAMED[_checks.choice(name, activation, NAMED)]
    if not callable(activation) or isinstance(activation, type):
        raise TypeError(
            f"{name}={activation!r} is not a function. Pass a name such as 'tanh', or a function of a tensor."
        )
    return activation


def name_of(activation: Activation) -> str | Activation:
    """Its name, if it has one."""
    return next((name for name, named in NAMED.items() if named is activation), activation)


def resolve(activation: str | Activation, like: Tensor, name: str = "activation") -> Activation:
    """`look_up`, and a function of the user's must prove to be elementwise."""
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
    """For the theory, which computes on the CPU in float64 wherever a module's parameters are. It still sees them change."""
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
    activation = look_up(activation)
    resolve(on_host(activation), torch.empty(0, dtype=torch.float64, device="cpu"))
    return activation


def threshold_of(activation: Activation) -> float | None:
    """Where it rises most steeply, or starts to. None for a user's own function, or a subclass."""
    if type(activation) is ErfSigmoid or type(activation) is Step:
        return activation.threshold
    return 0.0 if type(activation) is Erf or isinstance(name_of(activation), str) else None


def derivative(activation: Activation, currents: Tensor) -> Tensor:
    """Φ′(r), itself differentiable."""
    if activation is torch.tanh:  # unlike 1 − tanh², this keeps its digits far out in the tails
        doubled = currents + currents
        return (doubled.sigmoid() * doubled.neg().sigmoid()).mul_(4)
    if activation is torch.erf:
        return _erf_slope(currents, 1.0, 1.0)
    if type(activation) is Erf:
        return _erf_slope(currents, 1 / (_ROOT_2 * activation.width), 1.0)
    if type(activation) is ErfSigmoid:
        return _erf_slope(currents - activation.threshold, 1 / (_ROOT_2 * activation.width), 0.5)
    return elementwise_derivatives(lambda given: [activation(given)], [currents])[0][0]


def _erf_slope(currents: Tensor, scale: float, height: float) -> Tensor:
    """Of height · erf(scale · r)."""
    z = currents * scale
    return (-z * z).exp() * (2 * height * scale / math.sqrt(math.pi))
