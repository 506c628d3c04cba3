"""The three factors of J = postᵀ X pre/N, in plain torch: project on the patterns, mix by X, expand again."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory
from hebbtorch.couplings.products import scale_columns, select, vecmat


class LowRankFactors:
    """The factors of a low-rank J = postᵀ X pre/N.

    Args:
        post: The patterns that J writes, (*nets, P, N).
        pre: The patterns that J reads, of the same shape.
        mix: Applies X along the last axis.
        dual: Whether pre is the dual basis of post, so that pre postᵀ/N = 1.
        entries: If X has few entries in each row, a function that returns their columns and their values,
            each of shape (P, few).
    """

    def __init__(
        self,
        post: Tensor,
        pre: Tensor,
        mix: Callable[[Tensor], Tensor],
        *,
        dual: bool = False,
        entries: Callable[[], tuple[Tensor, Tensor]] | None = None,
    ) -> None:
        self.post, self.pre, self.mix, self.dual, self.entries = post, pre, mix, dual, entries
        self.nets = post.shape[:-2]
        self.count, self.neurons = post.shape[-2:]

    def project(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch pattern"]:
        """Return the overlaps, pre · rates/N."""
        return vecmat(rates, self.pre.mT, 1 / self.neurons)

    def expand(self, coefficients: Float[Tensor, "*batch pattern"]) -> Float[Tensor, "*batch neuron"]:
        """Return postᵀ · coefficients."""
        return vecmat(coefficients, self.post)

    @cached_property
    @torch.enable_grad()  # the value is cached, and a later caller may want its gradient
    def mixing(self) -> Float[Tensor, "pattern pattern"]:
        """X as a dense matrix."""
        return self.mix(torch.eye(self.count, dtype=self.post.dtype, device=self.post.device)).mT

    def gram(self, gains: Tensor | None) -> Float[Tensor, "*batch pattern pattern"]:
        """Return the Gram matrix post diag(φ) preᵀ/N."""
        # Return the identity exactly. An open sequence's X is defective, so rounding would scatter its eigenvalues.
        if gains is None and self.dual:
            return torch.eye(self.count, dtype=self.post.dtype, device=self.post.device).expand(
                *self.nets, -1, -1
            )
        return (scale_columns(self.post, gains) @ self.pre.mT).div_(self.neurons)

    def jvp(
        self, coefficients: Float[Tensor, "*batch k pattern"], gains: Tensor
    ) -> Float[Tensor, "*batch k pattern"]:
        """Return `coefficients @ gram(gains)`, without forming the Gram matrix if the rows are few."""
        if 2 * coefficients.shape[-2] > self.count:
            return coefficients @ self.gram(gains)
        post, pre = (factor[..., None, :, :] if self.nets else factor for factor in (self.post, self.pre))
        return vecmat(vecmat(coefficients, post).mul_(gains[..., None, :]), pre.mT, 1 / self.neurons)

    def matrix(self) -> Float[Tensor, "*nets neuron neuron"]:
        """Return J as a dense matrix."""
        remedy = "Lower neurons or batch, or keep to the Hebbian network, which does not need J."
        shape = (*self.nets, self.neurons, self.neurons)
        _memory.require("Dense J", shape, self.post, remedy, copies=1 + 3 * self.count / self.neurons)
        return self.post.mT @ (self.mix(self.pre.mT) / self.neurons).mT

    def transposed(self) -> "LowRankFactors":
        """The factors of Jᵀ."""
        mixing = self.mixing
        return LowRankFactors(self.pre, self.post, lambda m: m @ mixing)

    def with_mix(self, mix: Callable[[Tensor], Tensor]) -> "LowRankFactors":
        """The same projection and expansion, with another map between them."""
        twin = copy.copy(self)
        twin.mix = mix
        return twin

    def network(self, index: int) -> "LowRankFactors":
        """Return the factors of one network. `index` counts through the flattened `nets`."""
        post, pre = (select(factor, self.nets, index) for factor in (self.post, self.pre))
        return LowRankFactors(post, post if self.pre is self.post else pre, self.mix, dual=self.dual)

    def cost(self, vectors: float) -> float:
        """The time of one product with that many vectors, in multiplications for each entry of a factor."""
        return product_cost(vectors)


def unmixed(overlaps: Tensor) -> Tensor:
    """Return the overlaps unchanged. This is the `mix` for X = 1."""
    return overlaps


def product_cost(vectors: float) -> float:
    """The time of a product with a matrix of floats, in multiplications for each entry of the matrix.

    With fewer than about 16 vectors, reading the matrix takes longer than the arithmetic.
    """
    return max(vectors, 16)
