"""What every Jacobian offers: products, the matrix, and solves."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.couplings.base import MAX_DENSE_NEURONS
from hebbtorch.couplings.iterative import gmres
from hebbtorch.couplings.products import estimate_norm

MAX_DIRECT_SIZE = 600  # up to this size, decomposing a matrix is quicker than iterating on it


class Omitted(NamedTuple):
    """The directions that J does not reach. On them, D is so many `copies` of one neuron's `block` A."""

    block: Float[Tensor, "*batch variable variable"]
    copies: int


class Jacobian(ABC):
    """D, which is τ times the Jacobian, for a batch of states. Users see the eigenvalues of 1 + D.

    An argument `shift` adds that multiple of the identity. It is added before any rounding, so that for a plain cell
    1 + D is exactly J diag(φ).

    Attributes:
        batch: The batch shape of the states.
        width: The number of coordinates of a tangent vector.
        like: A tensor with the dtype and device.
        omitted: The directions that those coordinates leave out, if any.
        rank: An upper bound on the rank of J, where one is known.
        prefers_products: Whether a few eigenvalues are cheaper by iterating than from the matrix.
        is_sparse: Whether J is large and has a sparse part, so that a failed iteration must not fall back on the matrix.
    """

    batch: torch.Size
    width: int
    like: Tensor
    omitted: Omitted | None = None
    prefers_products = False
    is_sparse = False
    rank = 0

    @abstractmethod
    def matvec(
        self, vectors: Float[Tensor, "*batch k width"], shift: float = 0
    ) -> Float[Tensor, "*batch k width"]:
        """Apply D + shift to each of k vectors in each member."""

    @abstractmethod
    def _matrix(self, shift: float) -> Tensor: ...

    @abstractmethod
    def member(self, index: int) -> "Jacobian":
        """Return the Jacobian of the state at that index of the flattened batch."""

    def members(self) -> list["Jacobian"]:
        return list(map(self.member, range(self.batch.numel())))

    def apply(self, vector: Float[Tensor, "*batch width"], shift: float = 0) -> Float[Tensor, "*batch width"]:
        """Apply D + shift to one vector in each member."""
        return self.matvec(vector.expand(*self.batch, -1)[..., None, :], shift)[..., 0, :]

    def to_scipy_csr(self) -> Any:
        """Return 1 + D for one state as a SciPy CSR matrix, or None if any part of J is not sparse."""
        return None

    def bulk_eigenvalues(self) -> Complex[Tensor, "*batch eigenvalue"] | None:
        """Return the eigenvalues of 1 + A in all neurons, or None unless J has low rank.

        A low-rank J moves few eigenvalues far, so most of those of 1 + D stay among these.
        """
        return None

    def is_differentiated(self) -> bool:
        """Whether a derivative is being taken through it."""
        return _checks.differentiated(self.apply(self.like.new_zeros(self.width)))

    def matrix(self, shift: float = 0) -> Float[Tensor, "*batch width width"]:
        """Write out D + shift, and check that it is small enough and finite, so that it is safe to decompose."""
        if self.prefers_products and self.width > MAX_DENSE_NEURONS:
            raise _memory.TooLargeError(
                f"This needs all of the spectrum of a Jacobian of size {self.width:,}, which would take hours. "
                f"Ask eigenvalues for the rightmost with k=, or keep to {MAX_DENSE_NEURONS:,} variables in all neurons."
            )
        _memory.require(
            "Jacobians", (*self.batch, self.width, self.width), self.like, "Take fewer at once.", copies=4
        )
        matrix = self._matrix(shift)
        if not _checks.all_finite(matrix):  # LAPACK can crash the process on these
            raise ValueError(
                "The Jacobian holds NaN or infinity. Check the network's parameters and activation."
            )
        return matrix


class WholeJacobian(Jacobian):
    """A Jacobian in the state's own coordinates, in which lengths and angles have their usual meaning."""

    @abstractmethod
    def transposed(self) -> "WholeJacobian": ...

    def reduced(self) -> Jacobian:
        """Return a Jacobian in as few coordinates as possible. With those that it omits, it has the same eigenvalues."""
        return self

    def solve(self, b: Float[Tensor, "*batch width"]) -> Float[Tensor, "*batch width"]:
        """Solve −D x = b, which gives Newton's step. The result is not finite for a singular member."""
        if not self.prefers_products:
            return torch.linalg.solve_ex(self._matrix(0), -b[..., None])[0][..., 0]
        rows = zip(self.members(), b.reshape(-1, self.width), strict=True)
        return torch.stack([gmres(member.apply, -row) for member, row in rows]).view(b.shape)

    def norm(self) -> Float[Tensor, "*batch"]:
        """Estimate ‖1 + D‖₂."""
        transposed = self.transposed()
        return estimate_norm(
            lambda v: self.apply(v, 1), lambda v: transposed.apply(v, 1), self.width, self.like
        )


def shifted(matrix: Tensor, shift: float) -> Tensor:
    """Add `shift` times the identity to `matrix`."""
    if not shift:
        return matrix
    size = matrix.shape[-1]
    return matrix + (
        shift if size == 1 else shift * torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    )
