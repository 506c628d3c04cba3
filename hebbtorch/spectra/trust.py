"""How far rounding may have moved computed eigenvalues.

Where a matrix is far from normal, as in a feedforward chain, rounding scatters an n-fold eigenvalue over a ring whose radius is
the n-th root of the precision. A second computation, with slightly other errors, then moves each by about the distance
to its neighbours. That marks them as one cluster, and its extent as their uncertainty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch._warnings import warn

_ROUGH = 0.01  # of an eigenvalue's size, or of 1; a larger uncertainty is worth a warning wherever it lies
_BEYOND_ROUNDING = 1000  # in units of the precision
_AT_ONCE = 2**22  # distances


class Spectrum(NamedTuple):
    """Eigenvalues by falling real part, and the uncertainty of each. That is 0 where nothing cast doubt on it."""

    values: Complex[Tensor, "*batch eigenvalue"]
    uncertainties: Float[Tensor, "*batch eigenvalue"]

    @classmethod
    def of(cls, values: Tensor, uncertainties: Tensor | None = None) -> "Spectrum":
        """From any order."""
        order = falling_order(values)
        spreads = (
            values.real.new_zeros(values.shape) if uncertainties is None else uncertainties.gather(-1, order)
        )
        return cls(values.gather(-1, order), spreads)

    @classmethod
    def joined(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        """All eigenvalues of the parts of one matrix."""
        return cls.of(*(torch.cat([each.flatten() for each in field]) for field in zip(*parts, strict=True)))

    @classmethod
    def stacked(cls, members: Sequence["Spectrum"], batch: torch.Size) -> "Spectrum":
        return cls(*(torch.stack(field).view(*batch, -1) for field in zip(*members, strict=True)))

    def first(self, count: int | None) -> "Spectrum":
        return Spectrum(self.values[..., :count], self.uncertainties[..., :count])

    def may_cross_one(self) -> Tensor:
        """For each eigenvalue, whether rounding alone may decide on which side of Re λ = 1 it lies."""
        return (self.values.real - 1).abs() < self.uncertainties

    def is_ill_conditioned(self) -> Tensor:
        scale = self.values.abs().clamp_min(1)
        return self.uncertainties > _BEYOND_ROUNDING * torch.finfo(scale.dtype).eps * scale

    def is_edge_doubtful(self) -> Tensor:
        """For each member, whether its rightmost eigenvalue cannot be taken at its word."""
        edge = self.first(1)
        is_rough = edge.uncertainties > _ROUGH * edge.values.abs().clamp_min(1)
        return (is_rough | (edge.may_cross_one() & edge.is_ill_conditioned()))[..., 0]

    def warn_if_doubtful(self) -> None:
        if self.uncertainties[..., 0].any() and (doubtful := self.is_edge_doubtful()).any():
            crossing = ", even across 1" if self.may_cross_one()[..., 0][doubtful].any() else ""
            warn(
                f"Rounding alone can move the rightmost eigenvalue by about {float(self.uncertainties[..., 0][doubtful].max()):.1g}"
                f"{crossing}. The Jacobian is far from normal, as that of a feedforward chain is. "
                "Use float64, or judge stability by transient_growth or by a run."
            )


def falling_order(values: Tensor) -> Tensor:
    return values.real.argsort(dim=-1, descending=True, stable=True)


def compared(
    values: Complex[Tensor, "*batch n"], again: Complex[Tensor, "*batch m"]
) -> tuple[Tensor, Tensor]:
    """How far each of `values` is from the nearest of `again`, and the extent of the cluster that this makes it part of."""
    found = []
    ranks = torch.arange(values.shape[-1], device=values.device)
    for part in values.split(max(1, _AT_ONCE // values.numel()), -1):
        moved = (part[..., None] - again[..., None, :]).abs().amin(-1)
        distances = (part[..., None] - values[..., None, :]).abs().sort(-1).values
        belongs = (distances <= 4 * ranks * moved[..., None]).cumprod(-1)
        found.append(torch.stack([moved, (distances * belongs).amax(-1)]))
    moves, extents = torch.cat(found, -1)
    return moves, extents
