"""The weights that a layer starts from."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.cells.activations import Activation
from hebbtorch.model.rules import DeepHebbianRule
from hebbtorch.model.sequences import random_patterns
from hebbtorch.theory.critical import critical_gamma

_INPUT_SIZE = 0.3  # the size of the currents from a unit input, at which tanh is nearly linear
_NEAR_REST = 1e-4  # the step of the finite differences


class Start(NamedTuple):
    patterns: Float[Tensor, "pattern neuron"]
    input_weight: Float[Tensor, "neuron input"]


def random_start(inputs: int, neurons: int, count: int, seed: int | None, like: Tensor) -> Start:
    """Draw ±1 patterns, and Gaussian input weights of variance 1/`inputs`."""
    patterns = random_patterns((count, neurons), None, seed, "rademacher", like.dtype, like.device)
    weight = _seeding.sample(_seeding.gaussian, seed, "input weights", (), (neurons, inputs), like)
    return Start(patterns, weight / math.sqrt(inputs))


def random_rule(alpha: float, activation: Activation) -> DeepHebbianRule:
    """Return the rule at the edge of stability. If Φ has a kink at rest, half of the neurons get each of its slopes."""
    below, above = _slopes(activation)
    gains = None if below == above else torch.tensor([below, above], dtype=torch.float64, device="cpu")
    return DeepHebbianRule(0, critical_gamma(alpha, gains=gains).item() / (above if gains is None else 1))


def memory_start(
    inputs: int, neurons: int, count: int, activation: Activation, seed: int | None, like: Tensor
) -> Start:
    """Draw orthogonal patterns, and input weights inside their span.

    Unless the activation is odd, neurons come in pairs of opposite sign, between which its even part cancels.
    """
    double, paired = torch.empty(0, dtype=torch.float64, device="cpu"), not _is_odd(activation)
    dimensions = neurons // 2 if paired else neurons
    if count > dimensions:
        reason = " with a nonlinearity that is not odd" if paired else ""
        raise ValueError(
            f"init='memory' needs orthogonal patterns, and hidden_size={neurons} has room for {dimensions}"
            f"{reason}. Lower num_patterns={count}, or add units."
        )
    basis, triangle = torch.linalg.qr(
        _seeding.sample(_seeding.gaussian, seed, "patterns", (), (dimensions, count), double)
    )
    basis = basis * triangle.diagonal().sign()  # the one choice of signs that every LAPACK agrees on
    if paired:
        basis = torch.cat([basis, -basis, basis.new_zeros((neurons % 2, count))]) / math.sqrt(2)
    patterns = math.sqrt(neurons) * basis.mT.contiguous()
    coefficients = _seeding.sample(_seeding.gaussian, seed, "input weights", (), (count, inputs), double)
    weight = patterns.mT @ coefficients * (_INPUT_SIZE / math.sqrt(count * inputs))
    return Start(patterns.to(like), weight.to(like))


def memory_rule(step: float, activation: Activation) -> DeepHebbianRule:
    """Return the rule under which, near rest, a step moves each pattern's coefficient whole to the next pattern.

    A step shorter than 1 would leave the share 1 − step behind, and c cancels that.
    """
    slope = sum(_slopes(activation)) / 2
    return DeepHebbianRule((1 - 1 / step) / slope, 1 / step / slope)


def _values(activation: Activation, currents: list[float]) -> Tensor:
    like = next(activation.parameters(), None) if isinstance(activation, torch.nn.Module) else None
    probe = torch.tensor(currents, dtype=torch.float64, device="cpu")
    with torch.no_grad():
        return activation(probe if like is None else probe.to(like))


def _is_odd(activation: Activation) -> bool:
    values = _values(activation, [-3, -1, -0.3, 0, 0.3, 1, 3])
    return torch.allclose(values, -values.flip(0))


def _slopes(activation: Activation) -> tuple[float, float]:
    """Measure Φ′ just below and just above rest, to the six digits that differences give. For tanh it is exactly 1."""
    steps = _values(activation, [k * _NEAR_REST for k in range(-2, 3)]).diff()
    far_below, below, above, far_above = (steps / _NEAR_REST).tolist()
    mean = (below + above) / 2
    if not (mean > 1e-3 and math.isclose((far_below + far_above) / 2, mean, rel_tol=0.05)):
        raise ValueError(
            "The nonlinearity, or the cell's rate, does not rise smoothly at rest, so it has no slope from which to set the rule. Pass rule= as well."
        )
    if math.isclose(below, above, rel_tol=0.05):
        below = above = mean
    return float(f"{below:.6g}"), float(f"{above:.6g}")
