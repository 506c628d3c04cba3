"""The interface of all couplings, and the `Workload` from which the cheapest one is chosen."""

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

# The largest N at which a J that is not stored densely is written out to be decomposed. All its eigenvalues then
# take some minutes, and the time grows as N³.
MAX_DENSE_NEURONS = 10_000

_REPAYS_LOADING = 2**32  # multiplications; below this a run is over in a fraction of a second anyway
_REPAYS_A_COPY = 50  # evaluations; with fewer, copying J into the kernels' layout does not pay


@dataclass(frozen=True)
class Workload:
    """What a computation will ask of J.

    Attributes:
        states: How many states each network has.
        evaluations: About how many products with J each state needs.
        vectors: How many tangent vectors each state carries.
        reduced: Whether each evaluation needs the matrix `Coupling.reduced`.
        differentiable: Whether the work must stay in torch's own operations, as it must for gradients.
        duration: The duration of a run in the user's unit of time, or None for other work.
        guessed: Whether `evaluations` is only an estimate, as for adaptive steps.
    """

    states: float = 1
    evaluations: float = 1
    vectors: int = 0
    reduced: bool = False
    differentiable: bool = False
    duration: float | None = None
    guessed: bool = False

    def repays_compiling(self, entries: int, vectors: float, *, rearranges: bool = False) -> bool:
        """Whether compiled products pay, for matrices with `entries` in all and `vectors` in each product.

        `rearranges` says that the kernels must first copy the matrices into a layout of their own.
        """
        is_long = not rearranges or self.evaluations >= _REPAYS_A_COPY
        return is_long and self.evaluations * entries * product_cost(vectors) >= _REPAYS_LOADING


SPECTRUM = Workload(reduced=True, differentiable=True)


class Coupling(ABC):
    """A batch of couplings J. Gains φ are (*batch, N), and None stands for φ = 1.

    Attributes:
        nets: The batch shape of the networks.
        width: The dimension of a subspace that holds the range of J diag(φ). Tangent vectors and the reduced
            matrix use its coordinates, which are the neurons, or coefficients on the patterns for a low-rank
            J.
        factors: The factors of a low-rank J, or None.
        grows: Whether every product adds to what it stores, as in a deferred network. Callers then avoid
            products that are not essential.
        prefers_products: Whether iterative methods are cheaper than decomposing the reduced matrix.
        is_linear: Whether the field is linear in the rates. If not, only the result of `linearized` is a
            matrix.
    """

    nets: torch.Size
    width: int
    factors: LowRankFactors | None = None
    grows = False
    prefers_products = False
    is_linear = True

    @abstractmethod
    def __call__(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """Return the recurrent field, J · rates."""

    def linearized(self, rates: Float[Tensor, "*batch neuron"], *, keeps_post: bool = False) -> "Coupling":
        """Return the derivative of the field with respect to the rates, as a linear coupling.

        For coordinates on the patterns, one of its two factors must be the same at all rates. That factor is
        post with `keeps_post`, and otherwise pre.
        """
        return self

    def apply_to_each(self, vectors: Float[Tensor, "*batch k neuron"]) -> Float[Tensor, "*batch k neuron"]:
        """Apply J to each of k vectors. `vectors` must have all batch axes of J."""
        return self(vectors.movedim(-2, 0)).movedim(0, -2)

    def jvp(self, vectors: Float[Tensor, "*batch k width"], gains: Tensor) -> Float[Tensor, "*batch k width"]:
        """Apply J diag(φ) to each tangent vector."""
        return self.apply_to_each(vectors * gains[..., None, :])

    @abstractmethod
    def matrix(self) -> Float[Tensor, "*nets neuron neuron"]:
        """Return J as a dense matrix."""

    def to_scipy_csr(self) -> Any:
        """Return the J of a single network as a SciPy CSR array, or None if it is not sparse."""
        return None

    @abstractmethod
    def reduced(self, gains: Tensor | None) -> Float[Tensor, "*batch width width"]:
        """A matrix with the nonzero eigenvalues of J diag(φ)."""

    @abstractmethod
    def solve(self, gains: Tensor, b: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch neuron"]:
        """Return (1 − J diag(φ))⁻¹ b. A singular member gets a non-finite result, and does not affect others."""

    @abstractmethod
    def transposed(self) -> "Coupling":
        """Return the coupling Jᵀ."""

    @abstractmethod
    def network(self, index: int) -> "Coupling":
        """Return the J of one network. `index` counts through the flattened `nets`."""

    def member(self, batch: torch.Size, index: int) -> "Coupling":
        """Return the J that acts on one state. `index` counts through `batch`, to which `nets` broadcasts."""
        owners = np.broadcast_to(np.arange(self.nets.numel()).reshape(self.nets), batch)
        return self.network(int(owners.flat[index]))

    @abstractmethod
    def norm(self) -> Float[Tensor, "*nets"]:
        """Estimate the spectral norm of J, which is its largest singular value."""

    # The compiled time loop needs the methods below. A coupling that lacks them runs on the plain path.

    def repays_compiling(self, work: Workload) -> bool:
        """Whether the products for `work` alone would take longer than loading the compiled code."""
        return False

    def tensors(self) -> list[Tensor]:
        """Return the tensors that define J, and to which its gradients go."""
        raise UnavailableError("the compiled loop lacks this kind of J")

    def sources(self) -> list[Tensor]:
        """Return tensors that show whether J requires gradients. They may be cheaper to get than `tensors`."""
        return self.tensors()

    def with_tensors(self, tensors: Sequence[Tensor]) -> "Coupling":
        """Return the same kind of coupling, with other values in place of its `tensors`."""
        raise NotImplementedError

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        """Return the gradient of Σ left · (J right) with respect to each of the `tensors`.

        All arguments are (net, vector, entry). If J has factors, `written` holds the overlaps of `left` with
        post, and `read` those of `right` with pre.
        """
        raise NotImplementedError

    def packed(self) -> "Operator":
        """Return J's present values in the layout that the compiled products need."""
        raise NotImplementedError
