"""What every kind of coupling offers, and what a computation says about itself to get the cheapest."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.couplings.span import Span


@dataclass(frozen=True)
class Work:
    """About `evaluations` products with each of `states` states of each network, and with `vectors` tangent
    vectors of each state. `reduced` work takes the reduced matrix each time. `plain` work stays in torch's
    own operations, as it must if it is to be differentiated."""

    states: float = 1
    evaluations: float = 1
    vectors: int = 0
    reduced: bool = False
    plain: bool = False


SPECTRUM = Work(reduced=True, plain=True)


class Coupling(ABC):
    """A batch of couplings J. Gains φ are (*batch, N), and None stands for φ = 1.

    J diag(φ) maps everything into a subspace of `width` dimensions, and tangent vectors and the reduced matrix are
    in its coordinates. Those are loads on the patterns if there is a `span`, and otherwise the neurons.
    """

    width: int
    span: Span | None = None

    @abstractmethod
    def __call__(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """J rates."""

    @abstractmethod
    def push(
        self, vectors: Float[Tensor, "*batch k width"], gains: Tensor
    ) -> Float[Tensor, "*batch k width"]:
        """J diag(φ) applied to each vector."""

    @abstractmethod
    def reduced(self, gains: Tensor | None) -> Float[Tensor, "*batch width width"]:
        """A matrix with the nonzero eigenvalues of J diag(φ)."""

    @abstractmethod
    def solve(self, gains: Tensor, b: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """(1 − J diag(φ))⁻¹ b; not finite for a singular member, and unharmed for the others."""

    def norm(self) -> Float[Tensor, "*nets"]:
        """About the largest stretch that J gives a tangent vector, by power iteration."""
        matrix = self.reduced(None)
        vector = _seeding.sample(_seeding.gaussian, 0, "norm", (), (1, self.width), matrix)
        for _ in range(8):
            image = torch.nn.functional.normalize(vector, dim=-1) @ matrix.mT
            vector = image @ matrix
        return image[..., 0, :].norm(dim=-1)
