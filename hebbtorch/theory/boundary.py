"""From the tracer's loops to the spectrum's outline and its extreme points."""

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

_PINCH = 5e-4  # relative to the spectrum's size
_CLIMBERS = 24


@dataclass(frozen=True, repr=False, eq=False)
class Boundary:
    """Closed curves, anticlockwise, with the first point repeated at the end, largest first.

    Within `resolution` of the origin, or of the shift times the largest gain, a curve is drawn straight there, and a void or an island is left out.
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
    """Whether a gap between two gains can open a gap in the spectrum. It needs ⟨φ²/(y − φ)²⟩ < α for a y in it."""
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
    for centre in tracer.centres:
        pinched = np.abs(w - centre) < tracer.pinch
        w = np.where(pinched, centre, w)[~(pinched & np.roll(pinched, 1))]
    return np.append(w, w[0])


def area(curve: np.ndarray) -> float:
    return float((curve[:-1].conj() * curve[1:]).imag.sum() / 2)


@np.errstate(all="ignore")
def extreme_point(equations: Equations, height: Height, among: Points | None = None) -> Points:
    """The highest point of the boundary; on the curves through `among`, if that is given."""
    tracer = Tracer(equations)
    seeds = seeds_from_rays(tracer, thorough=False) if among is None else among
    if not len(seeds):
        raise ConvergenceError("The boundary tracer found no curve.")
    heights, slopes = height(seeds.w + tracer.pivot)
    highest = np.argsort(-heights)[:_CLIMBERS]
    top = seeds[highest[(heights + 0.1 * equations.size * np.abs(slopes))[highest] >= heights.max()]]
    # A seed just downhill of a higher one would only climb to the same peak.
    beside = np.linalg.norm(top.x[:, None] - top.x, axis=-1) < 0.2 * np.minimum(np.abs(top.z), np.abs(top.w))
    shadowed = np.tril(beside & (top.tangent @ top.tangent.T > 0.8), -1).any(-1)
    return tracer.climb(top[~shadowed], height)


def differentiable(point: Points, height: Height, fixed: Equations, live: Equations) -> Tensor:
    """An extreme point, (1,), whose height has the right gradient in whatever `live` was built from.

    By the envelope theorem that gradient is the Lagrangian's, with the point held still.
    """
    x, w = torch.from_numpy(point.x), point.w + fixed.pivot

    def residuals(equations: Equations, x: Tensor) -> list[Tensor]:
        exact = Tracer(fixed)
        exact.equations, exact.blur = equations, 0.0
        return exact.residuals(x)[:3]

    uphill = np.exp(-1j * np.angle(height(w)[1][0]))
    jacobian = linearize(lambda x: residuals(fixed, x), x, rows=3)[1][0].numpy()
    norms = np.linalg.norm(jacobian, axis=-1)
    multipliers = np.linalg.lstsq(jacobian.T / norms, np.array([uphill.real, uphill.imag, 0, 0]))[0] / norms
    return torch.from_numpy(w) - complex(uphill) * (
        torch.cat(residuals(live, x)) @ torch.from_numpy(multipliers)
    )
