"""J written out."""

from jaxtyping import Float
from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.products import matrix_stretch, scale_columns, select, solve_shifted, vecmat


class DenseCoupling(Coupling):
    def __init__(self, weight: Float[Tensor, "*nets neuron neuron"]) -> None:
        self.weight, self.nets, self.width = weight, weight.shape[:-2], weight.shape[-1]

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
        return matrix_stretch(self.weight)
