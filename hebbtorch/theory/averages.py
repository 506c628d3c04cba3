"""The one kind of average that the theory takes, over the symbol and over the gains alike.

For a complex variable x, and q = |xb + c|² + |x|²σ + floor, it is ⟨1/q⟩, ⟨x/q⟩ and ⟨|x|²/q⟩.
Since q = g(x) · θ with g = (1, Re x, Im x, |x|²), these are ⟨g/q⟩, with derivative −⟨g gᵀ/q²⟩ in θ.
Both are summed over the nodes outside autograd's graph, which then sees only their first-order join.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(10))
_CLEARANCE = 2.5  # ten Gauss nodes give about 13 digits on a panel this many half-widths from a pole
_LEVELS = 20  # of splitting in four; beyond them a panel is narrower than rounding
_BLOCK = 2**18  # points × nodes summed at once, to stay in the cache
_PANEL_BLOCK = 2**14


class Atoms:
    """A distribution with `weights` at `values`."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.values, self.weights = values.to(torch.complex128), weights
        self._features = _features(self.values)
        self._first = (self._features.mT * weights).contiguous()
        self._second = (self._first[:, None] * self._features.mT).flatten(0, 1).detach().contiguous()

    def mean(self, function: Callable[[Tensor], Tensor]) -> complex:
        return (function(self.values.detach()) * self.weights.detach()).sum().item()

    def resolvent_moments(
        self, b: Tensor, c: Tensor, sigma: Tensor | float = 0.0, floor: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        """⟨1/q⟩, ⟨x/q⟩ and ⟨|x|²/q⟩ at each point, exact to first order under autograd."""
        cross = 2 * b * c.conj()
        theta = torch.stack([squared(c) + floor, cross.real, -cross.imag, squared(b) + sigma], -1)
        zero = torch.zeros_like(cross.real).detach()
        value, slope = self._sums(
            theta.detach(), [part.detach() for part in (b, c, zero + sigma, zero + floor)]
        )
        one, real, imag, square = (value - (slope * (theta - theta.detach())[:, None]).sum(-1)).unbind(-1)
        return one, torch.complex(real, imag), square

    def _sums(self, theta: Tensor, point: list[Tensor]) -> tuple[Tensor, Tensor]:
        return self._shared_sums(theta, None)

    def _shared_sums(self, theta: Tensor, skipped: Tensor | None) -> tuple[Tensor, Tensor]:
        """Sums over the nodes that all points share, less the panels that `skipped` marks for each point."""
        rows = max(1, _BLOCK // len(self.values))
        value, slope = theta.new_empty((len(theta), 4)), theta.new_empty((len(theta), 16))
        for start in range(0, len(theta), rows):
            block = slice(start, start + rows)
            q = theta[block] @ self._features.mT
            if skipped is not None:
                q.view(len(q), -1, len(_NODES))[skipped[block].nonzero(as_tuple=True)] = torch.inf
            inverse = q.reciprocal_()
            value[block] = (self._first @ inverse.mT).mT  # BLAS is twice as fast this way round
            slope[block] = (self._second @ inverse.detach().square().mT).mT
        return value, slope.view(-1, 4, 4)


class Curve(Atoms):
    """The distribution of `position(t)`, where t has `density(t)` between `low` and `high`.

    1/q peaks sharply where the curve passes near −c/b. Gauss panels are split around each such place,
    for each point, so the cost grows only with the logarithm of the sharpness.
    """

    def __init__(
        self,
        position: Callable[[Tensor], Tensor],
        density: Callable[[Tensor], Tensor],
        low: float,
        high: float,
        panels: int,
    ) -> None:
        self.position, self.density, self.half = position, density, (high - low) / (2 * panels)
        grid = torch.linspace(low, high, 2 * panels + 1, dtype=torch.float64, device="cpu")
        self._centres = grid[1::2]
        values, weights = self._gauss(self._centres, torch.full_like(self._centres, self.half))
        super().__init__(values.flatten(), weights.flatten())
        middle, self._radii = self._outline(grid)
        self._middle = _features(middle)

    def _gauss(self, centres: Tensor, halves: Tensor) -> tuple[Tensor, Tensor]:
        t = centres[:, None] + halves[:, None] * _NODES
        return self.position(t).to(torch.complex128), self.density(t) * halves[:, None] * _WEIGHTS

    @torch.no_grad()
    def _outline(self, grid: Tensor) -> tuple[Tensor, Tensor]:
        """For panels whose ends and centres alternate in `grid`: x at the centre, and the squared clearance."""
        x = self.position(grid).to(torch.complex128)
        middle = x[..., 1::2]
        return middle, _CLEARANCE**2 * torch.maximum(
            squared(x[..., :-1:2] - middle), squared(x[..., 2::2] - middle)
        )

    def _sums(self, theta: Tensor, point: list[Tensor]) -> tuple[Tensor, Tensor]:
        coarse = theta @ self._middle.mT < theta[:, 3:] * self._radii
        value, slope = self._shared_sums(theta, coarse)
        for owners, centres, halves in self._fine_panels(coarse, theta[:, 3], point):
            x, weights = self._gauss(centres, halves)
            inverse = _denominator(x, point, owners).reciprocal()
            features = _features(x)
            weighted = features * (weights * inverse)[..., None]
            value = value.index_add(0, owners, weighted.sum(1))
            slope.index_add_(0, owners, (weighted.mT @ (features * inverse[..., None])).detach())
        return value, slope

    def _fine_panels(
        self, coarse: Tensor, leading: Tensor, point: list[Tensor]
    ) -> Iterator[tuple[Tensor, ...]]:
        """Blocks of (point, centre, half-width) for the panels that replace the coarse ones."""
        all_owners, panels = coarse.nonzero(as_tuple=True)
        offsets = torch.linspace(-1, 1, 9, dtype=torch.float64, device="cpu")
        for start in range(0, len(panels), _PANEL_BLOCK):
            owners = all_owners[start : start + _PANEL_BLOCK]
            centres, half = self._centres[panels[start : start + _PANEL_BLOCK]], self.half
            found = []
            for level in range(1, _LEVELS + 1):
                grid = centres[:, None] + half * offsets
                middle, radii = self._outline(grid)
                near = (_denominator(middle, point, owners) < leading[owners, None] * radii) & (
                    level < _LEVELS
                )
                rows, columns = (~near).nonzero(as_tuple=True)
                half /= 4
                found.append((owners[rows], grid[rows, 2 * columns + 1], grid.new_full(rows.shape, half)))
                rows, columns = near.nonzero(as_tuple=True)
                owners, centres = owners[rows], grid[rows, 2 * columns + 1]
                if not len(owners):
                    break
            yield from zip(
                *(torch.cat(part).split(_PANEL_BLOCK) for part in zip(*found, strict=True)), strict=True
            )


def atoms_of(values: Tensor) -> Atoms:
    """Equal weights at `values`. Repeats are merged, unless each needs its own gradient."""
    if values.requires_grad:
        return Atoms(values, torch.full(values.shape, 1 / len(values), dtype=torch.float64, device="cpu"))
    distinct, counts = np.unique(values.numpy(), return_counts=True)
    return Atoms(torch.from_numpy(distinct), torch.from_numpy(counts / len(values)))


def squared(x: Tensor) -> Tensor:
    """|x|², smooth at zero."""
    return x.real.square() + x.imag.square()


def _features(x: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(x.real), x.real, x.imag, squared(x)], -1)


def _denominator(x: Tensor, point: list[Tensor], owners: Tensor) -> Tensor:
    """q as a sum of squares, which keeps its digits next to a pole."""
    b, c, sigma, floor = (part[owners, None] for part in point)
    return squared(x * b + c) + squared(x) * sigma + floor
