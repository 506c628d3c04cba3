"""Rules: the P × P matrix X in J = ξᵀXξ/N, which says how strongly each pattern drives each other."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch._integers import KeepsIntegers, OnHost
from hebbtorch._parameters import hold

_MAX_DEPTH = 10**6


class Rule(KeepsIntegers):
    """The base class of learning rules, which give a weight to each lag between patterns.

    A rule makes the P × P matrix X in J = ξᵀ X ξ/N, where the entry in row μ and column ν is the weight of the lag
    μ − ν modulo P. A positive lag makes pattern ν drive pattern ν + lag, so replay runs forward. Build a
    `DeepHebbianRule` or a `LagRule`.

    A rule is an `nn.Module` whose weights are frozen until `.requires_grad_()`. It keeps Python floats in float64,
    and is shared by its networks: their `dtype=` and `device=` leave it alone, while their `.to()` takes it along.
    """

    def terms(self) -> tuple[list[int], Float[Tensor, " lag"]]:
        """List the rule's lags and their weights.

        Returns:
            The lags, and a tensor with the weight of each, through which gradients reach the rule.
        """
        raise NotImplementedError

    def matrix(self, num_patterns: int) -> Float[Tensor, "pattern pattern"]:
        """Write out X for one cyclic sequence.

        Args:
            num_patterns: The length P of the sequence.

        Returns:
            X, of shape `(P, P)`. The entry in row μ and column ν is the summed weight of the lags that equal
            μ − ν modulo P.

        Raises:
            MemoryError: If the matrix would not fit in memory.

        Examples:
            >>> ht.DeepHebbianRule(c=1, gamma=2).matrix(3)
            tensor([[1., 0., 2.],
                    [2., 1., 0.],
                    [0., 2., 1.]], dtype=torch.float64)
        """
        size = _checks.integer("num_patterns", num_patterns)
        lags, weights = self.terms()
        _memory.require("The rule's matrix", (size, size), weights, "Lower num_patterns.", copies=3)
        identity = torch.eye(size, dtype=weights.dtype, device=weights.device)
        return shift_and_add(identity, lags, weights, cyclic=True).mT

    def symbol(self, theta: ArrayLike) -> Complex[Tensor, "..."]:
        """Compute the rule's symbol, which is the Fourier series of its weights.

            Λ(θ) = Σ weight · exp(−i · lag · θ)

        For a cyclic sequence of P patterns, the eigenvalues of X are Λ(2πμ/P).

        Args:
            theta: Angles in radians, of any shape.

        Returns:
            Λ(θ), as complex numbers in the shape of `theta`.

        Examples:
            >>> ht.DeepHebbianRule(c=1, gamma=2).symbol([0, torch.pi]).real
            tensor([ 3., -1.], dtype=torch.float64)
        """
        lags, weights = self.terms()
        device = theta.device if isinstance(theta, Tensor) else weights.device
        angles = _checks.tensor("theta", theta, dtype=weights.dtype, device=device)
        return lag_symbol(angles, lags, weights.to(device))


class DeepHebbianRule(Rule):
    """The rule by which each pattern holds itself and drives the next `depth` patterns.

    Args:
        c: The weight at lag 0, which holds a pattern.
        gamma: The weight γ at each of the lags 1 to `depth`, which moves the activity on.
        depth: How many of the following patterns each one drives, from 1 to a million.

    Attributes:
        c: The weight at lag 0, as a 0-d parameter that is frozen until `.requires_grad_()`.
        gamma: The weight at the other lags, likewise.
        depth: The depth, as a 0-d tensor of integers. It is in the `state_dict`, and is not trained.

    Examples:
        >>> ht.DeepHebbianRule(c=0.5, gamma=1.5, depth=2).terms()
        ([0, 1, 2], tensor([0.5000, 1.5000, 1.5000], dtype=torch.float64))
    """

    c: Tensor
    gamma: Tensor
    depth, _integers = OnHost(), ("depth",)
    _depth: np.ndarray

    def __init__(self, c: float | Tensor, gamma: float | Tensor, depth: int = 1) -> None:
        super().__init__()
        hold(self, "c", _weight("c", c))
        hold(self, "gamma", _weight("gamma", gamma))
        if (depth := _checks.integer("depth", depth)) > _MAX_DEPTH:
            raise ValueError(f"depth={depth} is too large. Pass {_MAX_DEPTH:,} or less.")
        self.depth = depth

    def terms(self) -> tuple[list[int], Float[Tensor, " lag"]]:
        depth = int(self._depth)
        return list(range(depth + 1)), torch.cat([self.c[None], self.gamma.to(self.c.device).expand(depth)])

    def extra_repr(self) -> str:
        return f"c={self.c.item():g}, gamma={self.gamma.item():g}, depth={int(self._depth)}"


class LagRule(Rule):
    """A rule with any weights at any whole lags.

    Args:
        weights: A dict from each lag to its weight. A positive lag makes pattern ν drive pattern ν + lag, and a
            negative one drives an earlier pattern. Lags that meet modulo the length of a sequence add up.

    Attributes:
        weights: The weights in the order given, as one parameter that is frozen until `.requires_grad_()`.
        lags: The lags in that order, as a tensor of integers. They are in the `state_dict`, and are not trained.

    Examples:
        >>> rule = ht.LagRule({1: 2.0, -1: -1.0})  # excite the next pattern, and inhibit the one before
        >>> rule.matrix(4)[:, 1]  # what pattern 1 drives
        tensor([-1.,  0.,  2.,  0.], dtype=torch.float64)
    """

    weights: Tensor
    lags, _integers = OnHost(), ("lags",)
    _lags: np.ndarray

    def __init__(self, weights: Mapping[int, float | Tensor]) -> None:
        super().__init__()
        if not isinstance(weights, Mapping):
            raise TypeError(f"weights is a {type(weights).__name__}. Pass {{lag: weight}}, as in {{1: 1.5}}.")
        if not weights:
            raise ValueError("weights is empty. Pass at least one lag, as in {1: 1.5}.")
        if any(isinstance(weight, nn.Parameter) for weight in weights.values()):
            raise TypeError(
                "weights holds a Parameter, whose later changes the rule would not see. "
                "Pass numbers, call .requires_grad_(), and train rule.weights."
            )
        lags = [_checks.integer("lag", lag, minimum=None) for lag in weights]
        values = [_weight(f"weights[{lag}]", weight) for lag, weight in weights.items()]
        hold(self, "weights", torch.stack([value.to(values[0].device) for value in values]))
        self.lags = lags

    def terms(self) -> tuple[list[int], Float[Tensor, " lag"]]:
        return self._lags.tolist(), self.weights

    def extra_repr(self) -> str:
        pairs = zip(self._lags.tolist(), self.weights.tolist(), strict=True)
        return "{" + ", ".join(f"{lag}: {weight:g}" for lag, weight in pairs) + "}"


class MatrixRule(nn.Module):
    """A rule that a user gave as the matrix X, which is the parameter `weight`."""

    weight: Tensor

    def __init__(self, weight: Float[Tensor, "pattern pattern"]) -> None:
        super().__init__()
        hold(self, "weight", weight)


def lag_symbol(theta: Tensor, lags: list[int], weights: Tensor) -> Tensor:
    """Compute Σ weight · exp(−i · lag · θ) by Horner's rule."""

    @functools.cache
    def phase(lag: int) -> Tensor:
        return torch.complex((lag * theta).cos(), (-lag * theta).sin())

    terms = sorted(zip(lags, weights.to(phase(1).dtype), strict=True), key=lambda term: -term[0])
    total = terms[0][1].expand(theta.shape)
    for (above, _), (lag, weight) in itertools.pairwise(terms):
        total = torch.addcmul(weight, total, phase(above - lag))
    return total * phase(terms[-1][0]) if terms[-1][0] else total


def shift_and_add(values: Tensor, lags: list[int], weights: Tensor, *, cyclic: bool) -> Tensor:
    """Apply X along the last axis without forming it. An open sequence drops the terms that wrap."""
    length = values.shape[-1]

    def shifted(lag: int) -> Tensor:
        if cyclic:
            return values.roll(lag, -1) if lag % length else values
        lag = max(-length, min(length, lag))
        return nn.functional.pad(values, (lag, -lag)) if lag else values

    total = shifted(lags[0]) * weights[0]
    for lag, weight in zip(lags[1:], weights[1:], strict=True):
        total = torch.addcmul(total, weight, shifted(lag))
    return total


def _weight(name: str, value: float | Tensor) -> Tensor:
    """Convert a weight to a 0-d tensor. Python floats stay in float64, so that the theory sees their exact value."""
    exact = _checks.number(name, value)
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.reshape(()) if value.ndim else value
    return torch.tensor(exact, dtype=torch.float64, device="cpu")
