"""Find points on every boundary, for the tracer to start from.

The level is infinite on the symbol's curve, which cuts the z plane into regions. Rays leave the curve on both
sides, so they enter every region, and each place where the level along a ray falls below 1 is a seed.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory import pointwise
from hebbtorch.theory.equations import linearize
from hebbtorch.theory.neighbours import Neighbours
from hebbtorch.theory.tracer import Points, Tracer

Probe = Callable[
    [np.ndarray], tuple[np.ndarray, np.ndarray]
]  # positions to their level and tracer coordinates

_SAMPLES = 20  # along each ray, evenly spaced in the logarithm of the distance
_HOPELESS = 2.0  # a dip in the level that stays above this is not worth a closer look
_BLOCK = 2**13


def seeds_from_rays(tracer: Tracer, *, thorough: bool) -> Points:
    """Seeds all over the boundary. Only a `thorough` search looks for the smallest voids."""
    equations = tracer.equations
    start, direction, first = equations.symbol.rays(equations.load, thorough)
    disorder = equations.variance.item() ** 0.5
    if (
        thorough or disorder or equations.shift
    ):  # voids meet at the origin in narrow wedges, and a cloud may open there
        fan = np.exp(2j * np.pi * (np.arange(32) + 0.27) / 32)
        start, direction = np.concatenate([start, 0 * fan]), np.concatenate([direction, fan])
        first = np.concatenate(
            [first, np.full(len(fan), max(tracer.pinch / 4, 0.9 * disorder, 0 if thorough else 1e-3))]
        )
    far = 4 * (1 + np.sqrt(equations.load) + abs(equations.shift.item())) * equations.gain_rms
    z = start[:, None] + direction[:, None] * np.geomspace(np.maximum(first, 1e-9), far, _SAMPLES, axis=-1)

    def probe(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        level, x = zip(*(_level_at(tracer, part) for part in torch.from_numpy(z).split(_BLOCK)), strict=True)
        return torch.cat(level).numpy(), torch.cat(x).numpy()

    level = probe(z.ravel())[0].reshape(z.shape)
    free, taken = _crossings(z, level < 1)
    if thorough:
        middle = level[:, 1:-1]
        dips = (middle > 1) & (middle < _HOPELESS) & (middle < level[:, :-2]) & (middle < level[:, 2:])
        tops = z[:, 1:-1][dips]
        bottoms, reached = _descend(probe, tops, middle[dips], np.abs(z[:, 1:-1] - z[:, :-2])[dips] / 2)
        free, taken = np.concatenate([free, bottoms[reached]]), np.concatenate([taken, tops[reached]])
    return _settle(tracer, _bisect(probe, free, taken, 5 if thorough else 2))


def seeds_from_plane(tracer: Tracer) -> Points:
    """Seeds from a scan of the w plane. Slower, but it finds the islands that clustered gains make."""
    equations = tracer.equations

    def probe(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        field = pointwise.solve(equations, torch.from_numpy(w))
        m = torch.from_numpy(w) * field.green - 1
        z = -field.a.conj() / m
        x = torch.view_as_real(torch.stack([z, (torch.from_numpy(w) - tracer.pivot) / z], -1)).flatten(1)
        return torch.where(field.converged & ~field.inside, 0.0, np.inf).numpy(), x.numpy()

    fan = np.exp(1j * (2 * np.pi * np.arange(8) / 8 + 1e-3))
    w = fan[:, None] * np.geomspace(2 * tracer.pinch, 4 * equations.size * equations.gain_rms, 150)
    free, taken = _crossings(w, probe(w.ravel())[0].reshape(w.shape) < 1)
    return _settle(tracer, _bisect(probe, free, taken, 6))


def distinct(seeds: Points) -> Points:
    first, second = Neighbours(seeds.x).pairs(1e-7)
    return seeds[np.setdiff1d(np.arange(len(seeds)), second[first < second])]


def _settle(tracer: Tracer, x: np.ndarray) -> Points:
    points = tracer.correct(x, tolerance=1e-6, steps=7)
    return distinct(points[points.found])


def _crossings(rays: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours along the rays of which the first is off the spectrum and the second on it."""
    change = free[:, :-1] != free[:, 1:]
    inner, outer, flip = rays[:, :-1][change], rays[:, 1:][change], free[:, :-1][change]
    return np.where(flip, inner, outer), np.where(flip, outer, inner)


def _bisect(probe: Probe, free: np.ndarray, taken: np.ndarray, rounds: int) -> np.ndarray:
    if not len(free):
        return np.zeros((0, 4))
    for _ in range(rounds):
        middle = (free + taken) / 2
        off = probe(middle)[0] < 1
        free, taken = np.where(off, middle, free), np.where(off, taken, middle)
    return probe(free)[1]


def _descend(
    probe: Probe, z: np.ndarray, level: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Search downhill from each dip, for a void too small for any ray to hit."""
    z, compass = z.copy(), np.exp(2j * np.pi * np.arange(3) / 3)
    for turn in range(16):
        live = np.flatnonzero((level >= 1) & (level < 1 + (_HOPELESS - 1) * 0.7**turn))
        if not len(live):
            break
        trials = z[live, None] + reach[live, None] * compass * 1j**turn
        levels = probe(trials.ravel())[0].reshape(trials.shape)
        better = levels.min(-1) < level[live]
        z[live[better]] = trials[better, levels[better].argmin(-1)]
        level[live[better]] = levels[better].min(-1)
        reach[live[~better]] /= 2
    return z, level < 1


def _level_at(tracer: Tracer, z: Tensor) -> tuple[Tensor, Tensor]:
    """The level at each z, or infinity where no v was found, and the tracer's coordinates."""
    equations = tracer.equations
    m, f = equations.with_disorder(z, *equations.symbol_side(z))
    # For gains that are 0 or one other value this v is exact, and the mismatch below is linear in log v.
    active = equations.gains.mean(lambda gain: gain != 0).real
    v, level = 1 + m / active, torch.full_like(f, torch.inf)
    live = (f < _HOPELESS).nonzero()[:, 0]  # the gains can only raise the level above f

    def mismatch(x: Tensor) -> list[Tensor]:
        here = m[live].clone()
        one, square = equations.gain_side(torch.view_as_complex(x).exp(), here, tracer.blur)
        error = torch.log(one * (active + here) / (active + here * one))
        return [error.real, error.imag, square]

    for _ in range(10):
        if not len(live):
            break
        values, jacobian = linearize(mismatch, torch.view_as_real(v[live].log()), rows=1)
        error = torch.complex(values[:, 0], values[:, 1])
        step = -error / torch.complex(jacobian[:, 0, 0], -jacobian[:, 0, 1])
        v[live] *= torch.exp(step / step.abs().clamp_min(1))
        done = step.abs() < 1e-4
        level[live[done]] = tracer.level(f[live], values[:, 2], (v * z)[live] - tracer.pivot)[done]
        live = live[~done & step.isfinite()]
    v = v - tracer.pivot / z if tracer.pivot else v
    return level.nan_to_num(torch.inf, torch.inf), torch.view_as_real(torch.stack([z, v], -1)).flatten(1)
