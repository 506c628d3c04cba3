"""How far rounding may have moved computed eigenvalues.

Where a matrix is far from normal, as in a feedforward chain, rounding scatters an n-fold eigenvalue over a ring whose
radius is the n-th root of the precision. A second computation, with slightly other errors, then moves each by about the
distance to its neighbours. Such eigenvalues count as one cluster, and the cluster's extent is their uncertainty.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch._warnings import warn

# Both limits on an uncertainty are relative to the eigenvalue's size, or to 1 if that is more.
_ROUGH = 0.01  # a larger one gets a warning, even far from Re λ = 1
_BEYOND_ROUNDING = 1000  # one of so many rounding errors marks the eigenvalue as ill-conditioned
_AT_ONCE = 2**22  # distances between eigenvalues that are held in memory together


class Spectrum(NamedTuple):
    """Eigenvalues by falling real part, and the uncertainty of each, which is 0 where none was estimated."""

    values: Complex[Tensor, "*batch eigenvalue"]
    uncertainties: Float[Tensor, "*batch eigenvalue"]

    @classmethod
    def of(cls, values: Tensor, uncertainties: Tensor | None = None) -> "Spectrum":
        """Sort eigenvalues, and any uncertainties, that come in any order."""
        order = falling_order(values)
        spreads = (
            values.real.new_zeros(values.shape) if uncertainties is None else uncertainties.gather(-1, order)
        )
        return cls(values.gather(-1, order), spreads)

    @classmethod
    def joined(cls, parts: Sequence["Spectrum"]) -> "Spectrum":
        """Merge the spectra of the components of one matrix."""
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
        """For each member, whether its rightmost eigenvalue is so uncertain that it needs a warning."""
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


def shifts_and_extents(
    values: Complex[Tensor, "*batch n"], again: Complex[Tensor, "*batch m"]
) -> tuple[Tensor, Tensor]:
    """Compare two computations of the same eigenvalues.

    For each of `values`, return its shift, which is the distance to the nearest of `again`, and the extent of its
    cluster. Its n-th nearest neighbour is in the cluster if that lies within 4n shifts, and all nearer ones are too.
    """
    found = []
    ranks = torch.arange(values.shape[-1], device=values.device)
    for part in values.split(max(1, _AT_ONCE // values.numel()), -1):
        moved = (part[..., None] - again[..., None, :]).abs().amin(-1)
        distances = (part[..., None] - values[..., None, :]).abs().sort(-1).values
        belongs = (distances <= 4 * ranks * moved[..., None]).cumprod(-1)
        found.append(torch.stack([moved, (distances * belongs).amax(-1)]))
    moves, extents = torch.cat(found, -1)
    return moves, extents
