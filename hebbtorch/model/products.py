"""Products with J, in the form that an inner loop wants.

These objects hold what they read from a network for the length of one computation and no longer,
so nothing can go stale when the network is trained or loaded.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor


def times(
    vectors: Float[Tensor, "*batch a"], matrices: Float[Tensor, "*nets a b"]
) -> Float[Tensor, "*batch b"]:
    """Each row vector times its matrix. States that share a matrix become one product, with no copy of it."""
    if matrices.ndim == 2:
        return vectors @ matrices
    return torch.einsum("...a,...ab->...b", vectors, matrices)


class DenseProduct:
    def __init__(self, weight: Float[Tensor, "*nets neuron neuron"]) -> None:
        self.weight = weight

    def __call__(self, rates: Tensor) -> Tensor:
        return times(rates, self.weight.mT)

    def push(
        self, vectors: Float[Tensor, "*batch k neuron"], gains: Float[Tensor, "*batch neuron"]
    ) -> Tensor:
        """J diag(φ) applied to each vector."""
        return times(vectors * gains[..., None, :], self.weight.mT[..., None, :, :])


class LowRankProduct:
    """J = ξᵀXξ/N as three steps: project on the patterns, mix by X, expand again."""

    def __init__(
        self, patterns: Float[Tensor, "*nets pattern neuron"], mix: Callable[[Tensor], Tensor]
    ) -> None:
        self.patterns = patterns
        self.mix = mix

    def project(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch pattern"]:
        return times(rates, self.patterns.mT) / self.patterns.shape[-1]

    def expand(self, loads: Float[Tensor, "*batch pattern"]) -> Float[Tensor, "*batch neuron"]:
        return times(loads, self.patterns)

    def __call__(self, rates: Tensor) -> Tensor:
        return self.expand(self.mix(self.project(rates)))

    def push(
        self, vectors: Float[Tensor, "*batch k pattern"], gains: Float[Tensor, "*batch neuron"]
    ) -> Tensor:
        """J diag(φ) applied to each vector, all given by their loads on the patterns."""
        if 2 * vectors.shape[-2] > vectors.shape[-1]:
            return vectors @ self.jacobian(gains).mT
        patterns = self.patterns if self.patterns.ndim == 2 else self.patterns[..., None, :, :]
        return self.mix(
            times(times(vectors, patterns).mul_(gains[..., None, :]), patterns.mT) / patterns.shape[-1]
        )

    def jacobian(
        self, gains: Float[Tensor, "*batch neuron"] | None
    ) -> Float[Tensor, "*batch pattern pattern"]:
        """X ξ diag(φ) ξᵀ/N, which is how J diag(φ) acts within the span of the patterns."""
        scaled = self.patterns if gains is None else self.patterns * gains[..., None, :]
        return self.mix(scaled @ self.patterns.mT / self.patterns.shape[-1]).mT
