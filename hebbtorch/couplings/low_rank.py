"""J kept as its factors."""

from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.products import largest_stretch, matrix_stretch, solve_shifted
from hebbtorch.couplings.span import Span


class LowRankCoupling(Coupling):
    span: Span

    def __init__(self, span: Span) -> None:
        self.span, self.width = span, span.count

    def __call__(self, rates: Tensor) -> Tensor:
        return self.span.expand(self.span.mix(self.span.project(rates)))

    def push(self, vectors: Tensor, gains: Tensor) -> Tensor:
        return self.span.mix(self.span.push(vectors, gains))

    def reduced(self, gains: Tensor | None) -> Tensor:
        """X pre diag(φ) postᵀ/N."""
        return self.span.mix(self.span.gram(gains)).mT

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        """A P × P solve, by Woodbury's identity."""
        loads = self.span.mix(self.span.project(gains * b))
        return b + self.span.expand(solve_shifted(self.reduced(gains), loads))

    def transposed(self) -> Coupling:
        return LowRankCoupling(self.span.transposed())

    def norm(self) -> Tensor:
        if self.span.pre is self.span.post:
            return matrix_stretch(self.reduced(None))
        # Two factors may be orthogonal until gains weight them, and the reduced matrix would then seem small.
        return largest_stretch(self, self.transposed(), self.span.neurons, self.span.post)
