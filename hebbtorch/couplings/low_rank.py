"""J kept as its factors."""

from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import largest_stretch, matrix_stretch, solve_shifted


class LowRankCoupling(Coupling):
    factors: LowRankFactors

    def __init__(self, factors: LowRankFactors) -> None:
        self.factors, self.nets, self.width = factors, factors.nets, factors.count

    def __call__(self, rates: Tensor) -> Tensor:
        return self.factors.expand(self.factors.mix(self.factors.project(rates)))

    def jvp(self, vectors: Tensor, gains: Tensor) -> Tensor:
        return self.factors.mix(self.factors.jvp(vectors, gains))

    def matrix(self) -> Tensor:
        return self.factors.matrix()

    def network(self, index: int) -> Coupling:
        return LowRankCoupling(self.factors.network(index))

    def reduced(self, gains: Tensor | None) -> Tensor:
        """X pre diag(φ) postᵀ/N."""
        return self.factors.mix(self.factors.gram(gains)).mT

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        """A P × P solve, by Woodbury's identity."""
        coefficients = self.factors.mix(self.factors.project(gains * b))
        return b + self.factors.expand(solve_shifted(self.reduced(gains), coefficients))

    def transposed(self) -> Coupling:
        return LowRankCoupling(self.factors.transposed())

    def norm(self) -> Tensor:
        if self.factors.pre is self.factors.post:
            return matrix_stretch(self.reduced(None))
        # Two factors may be orthogonal until gains weight them, and the reduced matrix would then seem small.
        return largest_stretch(self, self.transposed(), self.factors.neurons, self.factors.post)
