"""Overlaps and correlations of a network's rates with its patterns."""

from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory
from hebbtorch._messages import abridged
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.products import vecmat

# The largest condition number of the patterns' Gram matrix. Dependent ones, rounded to float32, stay above 1e13.
_WORST_CONDITION = 1e10


class Readout:
    """The patterns, prepared for one computation's overlaps and correlations.

    Attributes:
        presynaptic: pre(ξ), the patterns as the presynaptic side of the rule sees them. Correlations are taken with it.
        basis: What overlaps are taken with: `presynaptic`, or under the projection rule its dual basis.
    """

    def __init__(
        self, patterns: Float[Tensor, "*nets pattern neuron"], pre: Activation | None, decorrelate: bool
    ) -> None:
        self.presynaptic = apply_to_patterns(pre, patterns)
        self.basis = _dual_basis(self.presynaptic, patterns) if decorrelate else self.presynaptic

    def overlaps(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch pattern"]:
        return vecmat(rates, self.basis.mT, 1 / rates.shape[-1])

    def correlations(self, rates: Float[Tensor, "*batch neuron"]) -> Float[Tensor, "*batch pattern"]:
        """Compute Pearson's correlations, with 0 where the rates or a pattern are the same in all neurons."""
        return vecmat(_centred_unit(rates), self._unit_patterns.mT)

    @cached_property
    def inverse_deviations(self) -> Float[Tensor, "*nets pattern"]:
        """One over each pattern's standard deviation across neurons, or 0 if it has none."""
        deviations = (self.presynaptic - self.presynaptic[..., :1]).std(-1, correction=0)
        return torch.where(deviations > 0, 1 / deviations, 0)

    @cached_property
    def _unit_patterns(self) -> Tensor:
        _memory.require(
            "Centred patterns",
            self.presynaptic.shape,
            self.presynaptic,
            "Record overlaps, not correlations.",
            copies=3,
        )
        return _centred_unit(self.presynaptic)


def apply_to_patterns(function: Activation | None, patterns: Tensor) -> Tensor:
    """Apply `post` or `pre` to the patterns. None is the identity."""
    return patterns if function is None else function(patterns).to(patterns.dtype)


def _centred_unit(values: Tensor) -> Tensor:
    """Subtract each row's mean and scale it to length 1. A constant row becomes zero."""
    values = values - values[..., :1]  # so that a constant leaves no rounding
    values = values - values.mean(-1, keepdim=True)
    largest = values.detach().abs().amax(-1, keepdim=True)  # squares of tiny rates would underflow
    values = values / torch.where(largest > 0, largest, 1)
    return values / torch.where(largest > 0, torch.linalg.vector_norm(values, dim=-1, keepdim=True), 1)


def _dual_basis(presynaptic: Tensor, patterns: Tensor) -> Tensor:
    """Compute the combinations of the rows of `presynaptic` for which dual ξᵀ/N = 1."""
    count, neurons = patterns.shape[-2:]
    if count > neurons:
        raise ValueError(
            f"The projection rule needs independent patterns, and {count} patterns of {neurons} neurons cannot be. "
            "Store fewer, or add neurons."
        )
    _memory.require(
        "The dual basis", presynaptic.shape, presynaptic, "Lower neurons, alpha or batch.", copies=7
    )
    left, right = presynaptic.double(), patterns.double()
    gram = left @ right.mT / neurons
    with torch.no_grad():
        lengths = left.norm(dim=-1)[..., None] * right.norm(dim=-1)[..., None, :] / neurons
        _require_independent(gram / lengths.clamp_min(1e-300))
    return torch.linalg.solve(gram, left).to(presynaptic.dtype).contiguous()


def _require_independent(cosines: Tensor) -> None:
    """Refuse dependent patterns, and name them. Their rows of the inverse of the normalised Gram matrix are huge."""
    ridge = 1e-13 * torch.eye(cosines.shape[-1], dtype=cosines.dtype, device=cosines.device)
    largest_entries = torch.linalg.inv_ex(cosines + ridge).inverse.abs().amax(-1).nan_to_num(torch.inf)
    dependent = (largest_entries > _WORST_CONDITION).reshape(-1, cosines.shape[-1])
    if dependent.any():
        which = dependent[dependent.any(-1)][0].nonzero()[:, 0].tolist()
        named = abridged(which, 8)
        raise ValueError(
            f"The projection rule needs independent patterns, but these are dependent, or nearly: {named}. "
            "Remove any that is blank, or repeats or combines others."
        )
