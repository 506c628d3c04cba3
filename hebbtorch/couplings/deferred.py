"""J = ξᵀXξ/N, where only the first patterns are stored and the others are drawn on demand."""

from collections.abc import Callable, Sequence
from typing import NoReturn

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.on_demand import GaussianMatrix
from hebbtorch.couplings.products import by_network, vecmat


class DeferredCoupling(Coupling):
    """The J of a deferred network, whose later patterns are drawn only along the directions that it explores.

    Args:
        explicit: The stored patterns.
        hidden: For each network, the matrix of its other patterns.
        mix: Applies X along the last axis.
        strength: Returns a bound on the norm of X.
        disorder: The strength of the random part of J.
        disordered: For each network, a standard normal matrix that is added to J at the scale `disorder`/√N.
    """

    grows = True

    def __init__(
        self,
        explicit: Float[Tensor, "*nets pattern neuron"],
        hidden: Sequence[GaussianMatrix],
        mix: Callable[[Tensor], Tensor],
        strength: Callable[[], Tensor],
        disorder: float = 0.0,
        disordered: Sequence[GaussianMatrix] = (),
    ) -> None:
        self.explicit, self.hidden, self.mix, self.strength = explicit, hidden, mix, strength
        self.disorder, self.disordered = disorder, disordered
        self.nets = explicit.shape[:-2]
        self.count, self.width = explicit.shape[-2:]

    def __call__(self, rates: Tensor) -> Tensor:
        overlaps = torch.cat([vecmat(rates, self.explicit.mT), self._product(self.hidden, rates, 0)], -1)
        explicit, hidden = self.mix(overlaps / self.width).tensor_split([self.count], -1)
        field = vecmat(explicit, self.explicit) + self._product(self.hidden, hidden, 1)
        if self.disordered:
            field = field + self.disorder / self.width**0.5 * self._product(self.disordered, rates, 0)
        return field

    def _product(self, matrices: Sequence[GaussianMatrix], vectors: Tensor, side: int) -> Tensor:
        """Multiply each vector by its own network's matrix (side 0), or by the transpose (side 1)."""

        def product(rows: Tensor) -> Tensor:
            return torch.stack([matrix(own, side) for matrix, own in zip(matrices, rows, strict=True)])

        return by_network(product, self.nets, vectors)

    def norm(self) -> Tensor:
        """Estimate it from the edge of the Marchenko–Pastur law, since power iteration would draw more of J."""
        load = (self.count + self.hidden[0].sizes[1]) / self.width
        return (
            (self.strength() * (1 + load**0.5) ** 2 + 2 * self.disorder).to(self.explicit).expand(self.nets)
        )

    def matrix(self) -> Tensor:
        raise_needs_all_of_j()

    def network(self, index: int) -> Coupling:
        raise_needs_all_of_j()

    def reduced(self, gains: Tensor | None) -> Tensor:
        raise_needs_all_of_j()

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        raise_needs_all_of_j()

    def transposed(self) -> Coupling:
        raise_needs_all_of_j()


def raise_needs_all_of_j(
    remedy: str = "Use stored patterns, or SpectralLaw for the spectrum at large N.",
) -> NoReturn:
    """Raise the error for a call that needs all of J."""
    raise ValueError(
        f"This needs all of J, and a deferred network has none: it draws J only where a run explores it. {remedy}"
    )
