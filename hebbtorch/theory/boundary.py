"""The spectrum's boundary as closed curves, and its extreme points."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch.theory.equations import Equations, linearize
from hebbtorch.theory.heights import Height
from hebbtorch.theory.seeds import distinct, seeds_from_plane, seeds_from_rays
from hebbtorch.theory.tracer import Points, Tracer

_PINCH = 5e-4  # the radius of the tracer's disc round a cusp, relative to the spectrum's size
_MAX_CLIMBERS = 24  # seeds from which an extreme point is sought


@dataclass(frozen=True, repr=False, eq=False)
class Boundary:
    """The boundary of a spectrum, as closed curves in the complex plane.

    The spectrum fills one or more islands, and a hole in an island is called a void. Each curve is a complex
    tensor of shape `(point,)`. It runs anticlockwise, and repeats its first point at its end.

    Attributes:
        outer: The outer curve of each island, the largest first.
        voids: The curve round each void, the largest first.
        resolution: Within this distance of the origin, curves are drawn straight to it, and a void or an
            island that lies wholly so near is left out. With a shift, the same holds round the shift times
            the largest gain. It is about 0.1% of the spectral radius, and rises to about 1.5% at α = 0.001.
    """

    outer: list[Complex[Tensor, " point"]]
    voids: list[Complex[Tensor, " point"]]
    resolution: float

    def __repr__(self) -> str:
        return f"Boundary({len(self.outer)} outer, {len(self.voids)} voids, resolution={self.resolution:.2g})"


@dataclass(frozen=True)
class Outline:
    """A boundary in the units of the equations, with the tracer's own points on its voids."""

    outer: list[np.ndarray]
    voids: list[np.ndarray]
    void_points: list[Points]
    resolution: float


@np.errstate(all="ignore")  # a guess that fails gives NaN, and is dropped for it
def trace(equations: Equations) -> Outline:
    """Trace the whole boundary. If the tracer fails, it tries again with shorter steps and a wider disc."""
    # At distance r from a pinch the band is about α r² wide, so at small loads rounding takes over sooner.
    pinch = _PINCH * equations.size * min(16, max(1, (0.02 / equations.load) ** 0.9))
    for widening, turn in ((1, 0.25), (1, 0.1), (3, 0.15)):
        with contextlib.suppress(ConvergenceError):
            return _trace(Tracer(equations, widening * pinch, turn))
    return _trace(Tracer(equations, 9 * pinch, 0.05))


def _trace(tracer: Tracer) -> Outline:
    seeds = seeds_from_rays(tracer, thorough=True)
    if _gains_may_split(tracer.equations):
        seeds = distinct(Points.join([seeds, seeds_from_plane(tracer)]))
    loops = (
        [loop for loop in tracer.loops(seeds) if tracer.clearance(loop.w).max() > tracer.pinch]
        if len(seeds)
        else []
    )
    if not loops:
        raise ConvergenceError("The boundary tracer found no curve.")
    outer, voids, void_points = [], [], []
    for loop, w in zip(loops, tracer.subdivide(loops, 4), strict=True):
        curve = _close(w, tracer) + tracer.pivot
        # Voids run anticlockwise. A spectrum on a line encloses nothing but rounding.
        if area(curve) > 1e-6 * np.abs(np.diff(curve)).sum() ** 2:
            voids.append(curve)
            void_points.append(loop)
        else:
            outer.append(curve[::-1].copy())
    if not outer:
        raise ConvergenceError("The boundary tracer found no outer curve.")
    outer, voids = (sorted(curves, key=area, reverse=True) for curves in (outer, voids))
    return Outline(outer, voids, void_points, tracer.pinch)


def _gains_may_split(equations: Equations) -> bool:
    """Whether the gains may split the spectrum into islands that the rays miss.

    A gap between two gains opens a gap in the spectrum only if ⟨φ²/(y − φ)²⟩ < α for some y in it.
    """
    mixture = equations.mixture
    if len(mixture) > 1:
        return True
    if mixture.has_curves:
        return False
    if not equations.moves_whole:  # each gain then has a cloud of its own
        return True
    gains = mixture.gains[0].values
    gaps = torch.cat([gains[:-1].lerp(gains[1:], share) for share in (0.05, 0.25, 0.5, 0.75)])
    squares = mixture.gains[0].resolvent_moments(-torch.ones_like(gaps), gaps)[2]
    return bool((squares < 1.2 * equations.load).any())


def _close(w: np.ndarray, tracer: Tracer) -> np.ndarray:
    """Close the curve, and replace each stretch of it inside a disc by the cusp at the disc's centre."""
    for centre in tracer.centres:
        pinched = np.abs(w - centre) < tracer.pinch
        w = np.where(pinched, centre, w)[~(pinched & np.roll(pinched, 1))]
    return np.append(w, w[0])


def area(curve: np.ndarray) -> float:
    """The signed area of a closed curve, which is positive if it runs anticlockwise."""
    return float((curve[:-1].conj() * curve[1:]).imag.sum() / 2)


@np.errstate(all="ignore")
def extreme_point(equations: Equations, height: Height, among: Points | None = None) -> Points:
    """The boundary's point of largest `height`. With `among`, only the curves through those points count."""
    tracer = Tracer(equations)
    seeds = seeds_from_rays(tracer, thorough=False) if among is None else among
    if not len(seeds):
        raise ConvergenceError("The boundary tracer found no curve.")
    heights, slopes = height(seeds.w + tracer.pivot)
    highest = np.argsort(-heights)[:_MAX_CLIMBERS]
    top = seeds[highest[(heights + 0.1 * equations.size * np.abs(slopes))[highest] >= heights.max()]]
    # A seed just downhill of a higher one would only climb to the same peak.
    beside = np.linalg.norm(top.x[:, None] - top.x, axis=-1) < 0.2 * np.minimum(np.abs(top.z), np.abs(top.w))
    shadowed = np.tril(beside & (top.tangent @ top.tangent.T > 0.8), -1).any(-1)
    return tracer.climb(top[~shadowed], height)


def differentiable_extreme(point: Points, height: Height, detached: Equations, attached: Equations) -> Tensor:
    """The extreme `point` as a tensor of shape (1,), whose height is differentiable in the law's parameters.

    By the envelope theorem, the height's gradient is that of the Lagrangian with the point held still.
    `attached` holds the same equations as `detached`, joined to the parameters' graph.
    """
    x, w = torch.from_numpy(point.x), point.w + detached.pivot

    def residuals(equations: Equations, x: Tensor) -> list[Tensor]:
        exact = Tracer(detached)
        exact.equations, exact.blur = equations, 0.0
        return exact.residuals(x)[:3]

    uphill = np.exp(-1j * np.angle(height(w)[1][0]))
    jacobian = linearize(lambda x: residuals(detached, x), x, rows=3)[1][0].numpy()
    norms = np.linalg.norm(jacobian, axis=-1)
    multipliers = np.linalg.lstsq(jacobian.T / norms, np.array([uphill.real, uphill.imag, 0, 0]))[0] / norms
    return torch.from_numpy(w) - complex(uphill) * (
        torch.cat(residuals(attached, x)) @ torch.from_numpy(multipliers)
    )
