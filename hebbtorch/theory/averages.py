"""Distributions of a complex variable x, and the averages over them that the equations need.

The variable is either the symbol or the gain. For q = |xb + c|² + |x|²σ + floor, the averages are ⟨1/q⟩,
⟨x/q⟩ and ⟨|x|²/q⟩. Since q = g(x) · θ with the features g = (1, Re x, Im x, |x|²), these are ⟨g/q⟩, and their
derivative in θ is −⟨g gᵀ/q²⟩. Both are summed over the nodes with θ detached, and autograd is given the
first-order expansion in θ. So first derivatives are exact, and higher ones are not.

Below, `coefficients` is the list [b, c, σ, floor], each with an entry for every point of the plane.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(10))
_CLEARANCE = 2.5  # ten Gauss nodes give about 13 digits on a panel this many half-widths from a pole
_U_RANGE = 1.1  # the range of u that ten nodes cover to the same accuracy
_STRAIGHT = 0.12  # a panel counts as straight if its quadratic term is below this share of its linear one
_LEVELS = 20  # times that a panel may be split in four; after that it is narrower than rounding
_BLOCK = 2**18  # points × nodes summed at once, to stay in the cache
_PANEL_BLOCK = 2**12  # panels refined at once


class Distribution:
    """A discrete distribution, with `weights` at `values`."""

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
        theta = torch.stack([abs_squared(c) + floor, cross.real, -cross.imag, abs_squared(b) + sigma], -1)
        zero = torch.zeros_like(cross.real).detach()
        value, derivative = self._sums(
            theta.detach(), [part.detach() for part in (b, c, zero + sigma, zero + floor)]
        )
        one, real, imag, square = (value - (derivative * (theta - theta.detach())[:, None]).sum(-1)).unbind(
            -1
        )
        return one, torch.complex(real, imag), square

    def _sums(self, theta: Tensor, coefficients: list[Tensor]) -> tuple[Tensor, Tensor]:
        """⟨g/q⟩ and ⟨g gᵀ/q²⟩ at each point, of shapes (point, 4) and (point, 4, 4)."""
        return self._shared_sums(theta, None)

    def _shared_sums(self, theta: Tensor, skipped: Tensor | None) -> tuple[Tensor, Tensor]:
        """Sums over the nodes that all points share, less the panels that `skipped` marks for each point."""
        rows = max(1, _BLOCK // len(self.values))
        value, derivative = theta.new_empty((len(theta), 4)), theta.new_empty((len(theta), 16))
        for start in range(0, len(theta), rows):
            block = slice(start, start + rows)
            q = theta[block] @ self._features.mT
            if skipped is not None:
                q.view(len(q), -1, len(_NODES))[skipped[block].nonzero(as_tuple=True)] = torch.inf
            inverse = q.reciprocal_()
            value[block] = (self._first @ inverse.mT).mT  # BLAS is twice as fast this way round
            derivative[block] = (self._second @ inverse.detach().square().mT).mT
        return value, derivative.view(-1, 4, 4)


class Curve(Distribution):
    """The distribution of `position(t)`, where t has `density(t)` between `low` and `high`.

    1/q peaks sharply where the curve passes near a pole. For each point, the Gauss panels there are split
    until the curve is nearly straight on them, and t = foot + width · sinh(u) then flattens the peak.
    The cost grows only with the logarithm of its sharpness.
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
        self._centres = torch.linspace(
            low + self.half, high - self.half, panels, dtype=torch.float64, device="cpu"
        )
        t = self._centres[:, None] + self.half * _NODES
        super().__init__(position(t).flatten(), (density(t) * self.half * _WEIGHTS).flatten())
        middle, _, _, self._clearance = self._parabola(self._centres, self.half)
        self._middle = _features(middle)

    @torch.no_grad()
    def _parabola(self, centres: Tensor, half: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Fit x ≈ middle + linear · s + quadratic · s² to each panel, for s from −1 to 1.

        The fourth result is the squared distance from `middle` within which a pole spoils the panel's Gauss
        rule.
        """
        t = centres + centres.new_tensor([[-half], [0.0], [half]])
        left, middle, right = self.position(t).to(torch.complex128)
        clearance = _CLEARANCE**2 * torch.maximum(abs_squared(left - middle), abs_squared(right - middle))
        return middle, (right - left) / 2, (right + left) / 2 - middle, clearance

    def _sums(self, theta: Tensor, coefficients: list[Tensor]) -> tuple[Tensor, Tensor]:
        coarse = theta @ self._middle.mT < theta[:, 3:] * self._clearance
        value, derivative = self._shared_sums(theta, coarse)
        for owners, t, dt in self._fine_panels(coarse, theta[:, 3], coefficients):
            x = self.position(t).to(torch.complex128)
            inverse = _denominator(x, [part[owners] for part in coefficients]).reciprocal()
            features = torch.stack([torch.ones_like(inverse), x.real, x.imag, abs_squared(x)])
            weighted = features * (self.density(t) * dt * inverse)
            value = value.index_add(0, owners, weighted.sum(1).mT)
            products = weighted.detach()[:, None] * (features * inverse).detach()
            derivative.index_add_(0, owners, products.sum(2).permute(2, 0, 1))
        return value, derivative

    def _fine_panels(
        self, coarse: Tensor, leading: Tensor, coefficients: list[Tensor]
    ) -> Iterator[tuple[Tensor, ...]]:
        """Yield the panels that replace those marked in `coarse`, in blocks.

        A block is (the point that owns each panel, the nodes, their weights), with a column for each panel.
        `leading` is the coefficient of |x|² in q.
        """
        for block in coarse.nonzero().split(_PANEL_BLOCK) if coarse.any() else ():
            owners, centres, half = block[:, 0], self._centres[block[:, 1]], self.half
            found = []
            for level in range(_LEVELS, 0, -1):
                middle, linear, quadratic, clearance = self._parabola(centres, half)
                local = [part[owners] for part in coefficients]
                near = _denominator(middle, local) < leading[owners] * clearance
                straight = near & (abs_squared(quadratic) < _STRAIGHT**2 * abs_squared(linear))
                foot, width = torch.zeros_like(centres), torch.full_like(centres, 1e3)  # sinh is then linear
                rows = straight.nonzero()[:, 0]
                shape = (centres[rows], half, linear[rows], quadratic[rows])
                foot[rows], width[rows] = self._closest_approach([part[rows] for part in local], *shape)
                done = straight | ~near | (level == 1)
                ends = torch.asinh((foot.new_tensor([[-1.0], [1.0]]) - foot) / width)
                found.append([part[done] for part in (owners, centres + half * foot, half * width, *ends)])
                if done.all():
                    break
                owners = owners[~done].repeat_interleave(4)
                centres = (
                    centres[~done, None] + half * centres.new_tensor([-0.75, -0.25, 0.25, 0.75])
                ).flatten()
                half /= 4
            yield from _sinh_rules(*map(torch.cat, zip(*found, strict=True)))

    @torch.no_grad()
    def _closest_approach(
        self, coefficients: list[Tensor], centres: Tensor, half: float, linear: Tensor, quadratic: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where on each panel q is least, and how far the pole is from there, both in half-widths."""
        b, c, sigma, _ = coefficients
        leading = abs_squared(b) + sigma
        target, foot = -c * b.conj() / leading, torch.zeros_like(centres)
        for _ in range(12):
            x, velocity = self.position(centres + half * foot).to(target.dtype), linear + 2 * quadratic * foot
            width = (
                (_denominator(x, coefficients) / (leading * abs_squared(velocity))).sqrt().clamp_min(1e-14)
            )
            step = (foot + ((target - x) / velocity).real).clamp(-1, 1) - foot
            foot = foot + step
            if not (step.abs() > 0.2 * width).any():
                break
        return foot, width


def circle_moments(
    centre: Tensor, radius: Tensor, b: Tensor, c: Tensor, sigma: Tensor | float, floor: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """The three averages over a circle with a real centre, in closed form: there 1/q is Poisson's kernel."""
    leading, r2 = abs_squared(b) + sigma, radius.square()
    at_centre = abs_squared(centre * b + c) + centre.square() * sigma + floor
    # √(least q · largest q), as a sum of squares, which keeps its digits next to a pole.
    root = ((leading * r2 - at_centre).square() + 4 * r2 * (abs_squared(c) * sigma + leading * floor)).sqrt()
    spread = 2 * r2 / (leading * r2 + at_centre + root)
    mean = centre - spread * (c * b.conj() + leading * centre)
    return root.reciprocal(), mean / root, abs_squared(mean) / root + spread


def _sinh_rules(
    owners: Tensor, foot: Tensor, width: Tensor, low: Tensor, high: Tensor
) -> Iterator[tuple[Tensor, ...]]:
    """Gauss rules for t = foot + width · sinh(u), on equal pieces of each range of u."""
    counts = ((high - low) / _U_RANGE).ceil().nan_to_num(1).clamp_min(1).long()
    source = torch.repeat_interleave(counts)
    half = ((high - low) / (2 * counts))[source]
    piece = torch.arange(len(source), device="cpu") - (counts.cumsum(0) - counts)[source]
    columns = (owners[source], foot[source], width[source], low[source] + (2 * piece + 1) * half, half)
    for who, origin, scale, centre, reach in zip(
        *(part.split(_PANEL_BLOCK) for part in columns), strict=True
    ):
        u = centre + reach * _NODES[:, None]
        sinh = u.sinh()
        yield who, origin + scale * sinh, scale * reach * (1 + sinh.square()).sqrt() * _WEIGHTS[:, None]


def empirical(values: Tensor) -> Distribution:
    """The distribution with equal weights at `values`. Repeats are merged, unless each needs its gradient."""
    if values.requires_grad:
        return Distribution(
            values, torch.full(values.shape, 1 / len(values), dtype=torch.float64, device="cpu")
        )
    distinct, counts = np.unique(values.numpy(), return_counts=True)
    return Distribution(torch.from_numpy(distinct), torch.from_numpy(counts / len(values)))


def abs_squared(x: Tensor) -> Tensor:
    """|x|², smooth at zero."""
    return x.real.square() + x.imag.square()


def _features(x: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(x.real), x.real, x.imag, abs_squared(x)], -1)


def _denominator(x: Tensor, coefficients: list[Tensor]) -> Tensor:
    """q as a sum of squares, which keeps its digits next to a pole."""
    b, c, sigma, floor = coefficients
    return abs_squared(x * b + c) + abs_squared(x) * sigma + floor
