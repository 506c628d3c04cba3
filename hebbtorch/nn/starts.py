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

_INPUT_SIZE = 0.3  # of the currents from a unit input; tanh is nearly linear there
_NEAR_REST = 1e-4


class Start(NamedTuple):
    patterns: Float[Tensor, "pattern neuron"]
    input_weight: Float[Tensor, "neuron input"]


def random_start(inputs: int, neurons: int, count: int, seed: int | None, like: Tensor) -> Start:
    patterns = random_patterns((count, neurons), None, seed, "rademacher", like.dtype, like.device)
    weight = _seeding.sample(_seeding.gaussian, seed, "input weights", (), (neurons, inputs), like)
    return Start(patterns, weight / math.sqrt(inputs))


def random_rule(alpha: float, activation: Activation) -> DeepHebbianRule:
    """At the edge of stability, where half of the neurons are on each side of rest."""
    below, above = _slopes(activation)
    gains = None if below == above else torch.tensor([below, above], dtype=torch.float64, device="cpu")
    return DeepHebbianRule(0, critical_gamma(alpha, gains=gains).item() / (above if gains is None else 1))


def memory_start(
    inputs: int, neurons: int, count: int, activation: Activation, seed: int | None, like: Tensor
) -> Start:
    """Orthogonal patterns, and input weights inside their span.

    Unless the activation is odd, neurons come in pairs of opposite sign, between which its even part cancels.
    """
    exact, paired = torch.empty(0, dtype=torch.float64, device="cpu"), not _is_odd(activation)
    free = neurons // 2 if paired else neurons
    if count > free:
        raise ValueError(
            f"init='memory' needs orthogonal patterns, and hidden_size={neurons} has room for {free}"
            f"{' with a nonlinearity that is not odd' * paired}. Lower num_patterns={count}, or add units."
        )
    basis, triangle = torch.linalg.qr(
        _seeding.sample(_seeding.gaussian, seed, "patterns", (), (free, count), exact)
    )
    basis = basis * triangle.diagonal().sign()  # the one choice of signs that every LAPACK agrees on
    if paired:
        basis = torch.cat([basis, -basis, basis.new_zeros((neurons % 2, count))]) / math.sqrt(2)
    patterns = math.sqrt(neurons) * basis.mT.contiguous()
    loads = _seeding.sample(_seeding.gaussian, seed, "input weights", (), (count, inputs), exact)
    weight = patterns.mT @ loads * (_INPUT_SIZE / math.sqrt(count * inputs))
    return Start(patterns.to(like), weight.to(like))


def memory_rule(step: float, activation: Activation) -> DeepHebbianRule:
    """Near rest, a step then moves each pattern's load whole to the next: c makes up for what the leak would leave."""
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
    """Just below rest and just above it, to the digits that differences give: exactly 1 for tanh."""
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
