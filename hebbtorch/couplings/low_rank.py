"""J kept as its factors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import estimate_matrix_norm, estimate_norm, solve_shifted

if TYPE_CHECKING:
    from hebbtorch.kernels.packed import Operator


class LowRankCoupling(Coupling):
    """J = postᵀ X pre/N. Tangent vectors and the reduced matrix use coefficients on the P rows of post."""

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
        """Return the P × P matrix X pre diag(φ) postᵀ/N."""
        return self.factors.mix(self.factors.gram(gains)).mT

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        """Solve a P × P system in place of the N × N one, by Woodbury's identity."""
        coefficients = self.factors.mix(self.factors.project(gains * b))
        return b + self.factors.expand(solve_shifted(self.reduced(gains), coefficients))

    def transposed(self) -> Coupling:
        return LowRankCoupling(self.factors.transposed())

    def norm(self) -> Tensor:
        if self.factors.pre is self.factors.post:
            return estimate_matrix_norm(self.reduced(None))
        # If pre and post differ they may be orthogonal, and the reduced matrix is then small although J is not.
        return estimate_norm(self, self.transposed(), self.factors.neurons, self.factors.post)

    def repays_compiling(self, work: Workload) -> bool:
        vectors = self.width if work.reduced else min(work.vectors, self.width)
        return work.repays_compiling(self.factors.post.numel(), work.states * (1 + vectors))

    def packed(self) -> "Operator":
        from hebbtorch.couplings.compiled import pack_factors

        return pack_factors(self.factors)

    def tensors(self) -> list[Tensor]:
        return [self.factors.post, self.factors.pre, self.factors.mixing]

    def sources(self) -> list[Tensor]:
        post, pre = self.factors.post, self.factors.pre
        mixing = self.factors.mixing if self.factors.entries is None else self.factors.entries()[1]
        return [post, mixing, *([] if pre is post else [pre])]

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        factors, mixing = self.factors, self.factors.mixing
        of_post = mixing @ read.mT @ left
        of_pre = mixing.mT @ written.mT @ right
        of_mixing = (written.mT @ read).sum(0) * factors.neurons
        return [of_post.view(factors.post.shape), of_pre.view(factors.pre.shape), of_mixing]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Coupling:
        post, pre, mixing = tensors
        return LowRankCoupling(LowRankFactors(post, pre, lambda m: m @ mixing.mT))
