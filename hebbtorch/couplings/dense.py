"""J as a dense matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxtyping import Float
from torch import Tensor

from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.products import estimate_matrix_norm, scale_columns, select, solve_shifted, vecmat

if TYPE_CHECKING:
    from hebbtorch.kernels.packed import Operator


class DenseCoupling(Coupling):
    def __init__(self, weight: Float[Tensor, "*nets neuron neuron"]) -> None:
        self.weight = weight
        self.nets = weight.shape[:-2]
        self.width = weight.shape[-1]

    def __call__(self, rates: Tensor) -> Tensor:
        return vecmat(rates, self.weight.mT)

    def apply_to_each(self, vectors: Tensor) -> Tensor:
        return vecmat(vectors, self.weight.mT[..., None, :, :] if self.nets else self.weight.mT)

    def matrix(self) -> Tensor:
        return self.weight

    def network(self, index: int) -> Coupling:
        return DenseCoupling(select(self.weight, self.nets, index))

    def reduced(self, gains: Tensor | None) -> Tensor:
        return scale_columns(self.weight, gains)

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        return solve_shifted(self.reduced(gains), b)

    def transposed(self) -> Coupling:
        return DenseCoupling(self.weight.mT)

    def norm(self) -> Tensor:
        return estimate_matrix_norm(self.weight)

    def repays_compiling(self, work: Workload) -> bool:
        return work.repays_compiling(self.weight.numel(), work.states * (1 + work.vectors), rearranges=True)

    def packed(self) -> "Operator":
        from hebbtorch.kernels.packed import Packed

        return Packed(self.weight.reshape(-1, self.width, self.width).mT).operator()

    def tensors(self) -> list[Tensor]:
        return [self.weight]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Coupling:
        return DenseCoupling(*tensors)

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        return [(left.mT @ right).view(self.weight.shape)]
