"""Find points on every boundary, for the tracer to start from.

The level is infinite where z = 1/T lies on the symbol's curve, which cuts the z plane into regions. Rays leave the
curve on both sides, so they enter every region, and each place where the level along a ray falls below 1 is a seed.
With populations T can vanish, where no such ray gets, so other rays cross the w plane.
"""

from collections.abc import Iterator

import numpy as np
import torch

from hebbtorch.theory import pointwise
from hebbtorch.theory.neighbours import Neighbours
from hebbtorch.theory.probes import HOPELESS, AtW, AtZ, Probe, far_sites
from hebbtorch.theory.tracer import Points, Tracer

_SAMPLES = 20  # along each ray, evenly spaced in the logarithm of the distance
_FAN = np.exp(2j * np.pi * (np.arange(32) + 0.27) / 32)


def rays(tracer: Tracer, *, thorough: bool, central: bool = False) -> Iterator[tuple[Probe, np.ndarray]]:
    """Yield each probe with its sites, of shape (ray, sample, 2). `central` always adds the rays from z = 0."""
    equations, mixture = tracer.equations, tracer.equations.mixture
    start, direction, first = equations.symbol.rays(equations.load, thorough)
    # Voids meet at the origin in narrow wedges, and a cloud may open there.
    if thorough or central or mixture.has_disorder or mixture.is_shifted:
        cloud = mixture.looped_variance.min().sqrt() / mixture.feedback.abs().max().clamp_min(1)
        nearest = max(tracer.pinch / 4, 0.9 * cloud.item(), 0 if thorough else 1e-3)
        start, direction = np.concatenate([start, 0 * _FAN]), np.concatenate([direction, _FAN])
        first = np.concatenate([first, np.full(len(_FAN), nearest)])
    far = 4 * (1 + np.sqrt(equations.load) + mixture.shift.abs().max().item()) * equations.gain_rms
    z = start[:, None] + direction[:, None] * np.geomspace(np.maximum(first, 1e-9), far, _SAMPLES, axis=-1)
    at_z = AtZ(tracer)
    if len(at_z.used):
        yield at_z, at_z.along(z)
    if len(mixture) > 1 or not len(at_z.used):
        yield (
            AtW(tracer),
            far_sites(equations, _FAN[:, None] * np.geomspace(0.02, 3, _SAMPLES) * equations.size),
        )


def seeds_from_rays(tracer: Tracer, *, thorough: bool) -> Points:
    """Seeds all over the boundary. Only a `thorough` search looks for the smallest voids."""
    guesses = []
    for probe, sites in rays(tracer, thorough=thorough):
        level = probe(sites)[0]
        outside, inside = _crossings(sites, level < 1)
        if thorough:
            middle = level[:, 1:-1]
            dips = (middle > 1) & (middle < HOPELESS) & (middle < level[:, :-2]) & (middle < level[:, 2:])
            tops, reach = sites[:, 1:-1][dips], np.abs(np.diff(sites[:, :-1, 0]))[dips] / 2
            bottoms, reached = _descend(probe, tops, middle[dips], reach)
            outside, inside = (
                np.concatenate([outside, bottoms[reached]]),
                np.concatenate([inside, tops[reached]]),
            )
        guesses.append(_bisect(probe, outside, inside, 5 if thorough else 2))
    return _onto_boundary(tracer, np.concatenate(guesses))


def seeds_from_plane(tracer: Tracer) -> Points:
    """Seeds from a scan of the w plane, which is slower than rays but finds the islands of clustered gains."""
    equations = tracer.equations
    fan = np.exp(1j * (np.pi * np.arange(5) / 4 + 1e-3))
    w = np.append(fan, fan[1:-1].conj())[:, None] * np.geomspace(
        2 * tracer.pinch, 4 * equations.size * equations.gain_rms, 150
    )
    field = pointwise.solve(equations, torch.from_numpy(w.ravel()))
    sites = np.stack([w - tracer.pivot, (w - tracer.pivot) * field.T.numpy().reshape(w.shape)], -1)
    outside, inside = _crossings(sites, (field.converged & ~field.inside).numpy().reshape(w.shape))
    return _onto_boundary(tracer, _bisect(AtW(tracer), outside, inside, 6))


def distinct(seeds: Points) -> Points:
    """The seeds without repeats."""
    first, second = Neighbours(seeds.x).pairs(1e-7)
    return seeds[np.setdiff1d(np.arange(len(seeds)), second[first < second])]


def _onto_boundary(tracer: Tracer, x: np.ndarray) -> Points:
    points = tracer.correct(x, tolerance=1e-6, steps=7)
    return distinct(points[points.found])


def _crossings(sites: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of neighbouring sites on a ray that straddle the boundary: those outside, and those inside."""
    change = outside[:, :-1] != outside[:, 1:]
    inner, outer, flip = sites[:, :-1][change], sites[:, 1:][change], outside[:, :-1][change, None]
    return np.where(flip, inner, outer), np.where(flip, outer, inner)


def _bisect(probe: Probe, outside: np.ndarray, inside: np.ndarray, rounds: int) -> np.ndarray:
    """Narrow each pair of sites by bisection, and return the tracer's coordinates at its outer end."""
    if not len(outside):
        return np.zeros((0, 4))
    for _ in range(rounds):
        middle = (outside + inside) / 2
        off = probe(middle)[0][:, None] < 1
        outside, inside = np.where(off, middle, outside), np.where(off, inside, middle)
    return probe(outside)[1]


def _descend(
    probe: Probe, sites: np.ndarray, level: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search downhill from each dip of the level, for a void too small for any ray to hit.

    Returns the sites where the searches ended, and whether each is off the spectrum.
    """
    sites, compass = sites.copy(), np.outer(np.exp(2j * np.pi * np.arange(3) / 3), [1, 0])
    for turn in range(16):
        active = np.flatnonzero((level >= 1) & (level < 1 + (HOPELESS - 1) * 0.7**turn))
        if not len(active):
            break
        trials = sites[active, None] + reach[active, None, None] * compass * 1j**turn
        levels = probe(trials)[0]
        better = levels.min(-1) < level[active]
        sites[active[better]] = trials[better, levels[better].argmin(-1)]
        level[active[better]] = levels[better].min(-1)
        reach[active[~better]] /= 2
    return sites, level < 1
