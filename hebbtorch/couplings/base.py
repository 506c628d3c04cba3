"""What every kind of coupling offers, and what a computation says about itself to get the cheapest."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.couplings.factors import LowRankFactors, product_cost
from hebbtorch.kernels import UnavailableError

if TYPE_CHECKING:  # it loads LLVM
    from hebbtorch.kernels.packed import Operator

# Of a matrix that is otherwise never written out. All its eigenvalues then take some minutes, and that grows as N³.
MOST_DECOMPOSED = 10_000

_REPAYS_LOADING = 2**32  # multiplications; below this a run is over in a fraction of a second anyway
_REPAYS_A_COPY = 50  # products


@dataclass(frozen=True)
class Workload:
    """What a computation will ask of J.

    Attributes:
        states: How many states each network has.
        evaluations: About how many products each state needs.
        vectors: How many tangent vectors each state carries.
        reduced: Whether each evaluation takes the reduced matrix.
        differentiable: Whether the work must stay in torch's own operations, as it must for gradients.
        duration: Of a run, in the user's unit of time.
        guessed: Whether `evaluations` is only a guess, as for adaptive steps.
    """

    states: float = 1
    evaluations: float = 1
    vectors: int = 0
    reduced: bool = False
    differentiable: bool = False
    duration: float | None = None
    guessed: bool = False

    def repays_compiling(self, entries: int, vectors: float, *, rearranges: bool = False) -> bool:
        """For products with so many `entries` in all networks, which the kernels may have to rearrange first."""
        is_long = not rearranges or self.evaluations >= _REPAYS_A_COPY
        return is_long and self.evaluations * entries * product_cost(vectors) >= _REPAYS_LOADING


SPECTRUM = Workload(reduced=True, differentiable=True)


class Coupling(ABC):
    """A batch of couplings J. Gains φ are (*batch, N), and None stands for φ = 1.

    Attributes:
        nets: The batch shape.
        width: J diag(φ) maps everything into a subspace of so many dimensions. Tangent vectors and the reduced matrix
            are in its coordinates: coefficients on the patterns if J has `factors`, and otherwise the neurons.
        grows: Whether it keeps something of each product, so that none should be taken in passing.
        prefers_products: Whether iterating on it is cheaper than decomposing its reduced matrix.
        is_linear: Whether the field is linear in the rates. If not, only what `linearized` returns is a matrix.
    """

    nets: torch.Size
    width: int
    factors: LowRankFactors | None = None
    grows = False
    prefers_products = False
    is_linear = True

    @abstractmethod
    def __call__(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """J rates."""

    def linearized(self, rates: Float[Tensor, "*batch neuron"], *, keeps_post: bool = False) -> "Coupling":
        """The J that small changes of those rates meet.

        Coordinates on the patterns need one factor that is the same at all rates. That is post if it `keeps_post`, and else pre.
        """
        return self

    def apply_to_each(self, vectors: Float[Tensor, "*batch k neuron"]) -> Float[Tensor, "*batch k neuron"]:
        """J applied to each of k vectors. `vectors` has all batch axes of J."""
        return self(vectors.movedim(-2, 0)).movedim(0, -2)

    def jvp(self, vectors: Float[Tensor, "*batch k width"], gains: Tensor) -> Float[Tensor, "*batch k width"]:
        """J diag(φ) applied to each tangent vector."""
        return self.apply_to_each(vectors * gains[..., None, :])

    @abstractmethod
    def matrix(self) -> Float[Tensor, "*nets neuron neuron"]:
        """J written out."""

    def compressed(self) -> Any:
        """The J of one network as SciPy's compressed rows, or None if it is not sparse."""
        return None

    @abstractmethod
    def reduced(self, gains: Tensor | None) -> Float[Tensor, "*batch width width"]:
        """A matrix with the nonzero eigenvalues of J diag(φ)."""

    @abstractmethod
    def solve(self, gains: Tensor, b: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """(1 − J diag(φ))⁻¹ b; not finite for a singular member, and unharmed for the others."""

    @abstractmethod
    def transposed(self) -> "Coupling":
        """Jᵀ."""

    @abstractmethod
    def network(self, index: int) -> "Coupling":
        """The J of one network, counted through the flattened `nets`."""

    def member(self, batch: torch.Size, index: int) -> "Coupling":
        """The J of one member of a flattened batch of states, to which `nets` broadcasts."""
        owners = np.broadcast_to(np.arange(self.nets.numel()).reshape(self.nets), batch)
        return self.network(int(owners.flat[index]))

    @abstractmethod
    def norm(self) -> Float[Tensor, "*nets"]:
        """About the largest stretch that J gives a vector."""

    # What the compiled time loop asks. A coupling that lacks these runs on the plain path.

    def repays_compiling(self, work: Workload) -> bool:
        """Whether its products alone would take longer than loading the compiled code."""
        return False

    def tensors(self) -> list[Tensor]:
        """All that J depends on."""
        raise UnavailableError("the compiled loop lacks this kind of J")

    def sources(self) -> list[Tensor]:
        """Tensors that show whether J is differentiated, and cost little to get."""
        return self.tensors()

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Coupling":
        """The same kind of J, from other `tensors`."""
        raise NotImplementedError

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        """Of Σ left · J right, by each of the `tensors`. All arguments are (net, vector, entry).

        If J has factors, `written` has the overlaps of `left` with post, and `read` those of `right` with pre.
        """
        raise NotImplementedError

    def packed(self) -> "Operator":
        """J as it is now, laid out for the compiled products."""
        raise NotImplementedError
