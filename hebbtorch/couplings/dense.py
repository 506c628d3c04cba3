"""J written out."""

from jaxtyping import Float
from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.products import matrix_stretch, scale_columns, solve_shifted, times


class DenseCoupling(Coupling):
    def __init__(self, weight: Float[Tensor, "*nets neuron neuron"]) -> None:
        self.weight, self.width = weight, weight.shape[-1]

    def __call__(self, rates: Tensor) -> Tensor:
        return times(rates, self.weight.mT)

    def push(self, vectors: Tensor, gains: Tensor) -> Tensor:
        return times(vectors * gains[..., None, :], self.weight.mT[..., None, :, :])

    def reduced(self, gains: Tensor | None) -> Tensor:
        return scale_columns(self.weight, gains)

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        return solve_shifted(self.reduced(gains), b)

    def transposed(self) -> Coupling:
        return DenseCoupling(self.weight.mT)

    def norm(self) -> Tensor:
        return matrix_stretch(self.weight)
