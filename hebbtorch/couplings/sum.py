"""J as a low-rank part plus a dense or sparse background. Products never form their sum."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.iterative import solve_by_products
from hebbtorch.couplings.products import estimate_norm, scale_columns, solve_shifted

if TYPE_CHECKING:
    from hebbtorch.kernels.packed import Operator


class SumCoupling(Coupling):
    """The sum of one or two `parts`, with the neurons as coordinates.

    The first part is low-rank, and has the whole batch's shape. The second, if there is one, is the
    background, whose batch shape broadcasts to that.
    """

    def __init__(self, *parts: Coupling) -> None:
        factors = parts[0].factors
        assert factors is not None
        self.parts, self.nets, self.width, self.like = parts, factors.nets, factors.neurons, factors.post
        self.prefers_products = parts[-1].prefers_products

    def __call__(self, rates: Tensor) -> Tensor:
        return _total([part(rates) for part in self.parts])

    def apply_to_each(self, vectors: Tensor) -> Tensor:
        return _total([part.apply_to_each(vectors) for part in self.parts])

    def matrix(self) -> Tensor:
        return _total([part.matrix() for part in self.parts])

    def reduced(self, gains: Tensor | None) -> Tensor:
        return scale_columns(self.matrix(), gains)

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        if self.prefers_products:
            return solve_by_products(self, gains, b)
        return solve_shifted(self.reduced(gains), b)

    def transposed(self) -> Coupling:
        return SumCoupling(*(part.transposed() for part in self.parts))

    def network(self, index: int) -> Coupling:
        return SumCoupling(*(part.member(self.nets, index) for part in self.parts))

    def norm(self) -> Tensor:
        return estimate_norm(self, self.transposed(), self.width, self.like)

    def repays_compiling(self, work: Workload) -> bool:
        return any(part.repays_compiling(work) for part in self.parts)

    def packed(self) -> "Operator":
        low_rank, background = (part.packed() for part in self.parts)
        return low_rank.on_background(background, is_shared=self.parts[1].nets.numel() == 1)

    def tensors(self) -> list[Tensor]:
        return [each for part in self.parts for each in part.tensors()]

    def sources(self) -> list[Tensor]:
        return [each for part in self.parts for each in part.sources()]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Coupling:
        low_rank, background = self.parts
        return SumCoupling(low_rank.with_tensors(tensors[:-1]), background.with_tensors(tensors[-1:]))

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        low_rank, background = self.parts
        # A background that all networks share gets the vectors of them all.
        own_left, own_right = (
            each.reshape(background.nets.numel(), -1, self.width) for each in (left, right)
        )
        return [
            *low_rank.gradients(left, right, written, read),
            *background.gradients(own_left, own_right, written, read),
        ]


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
