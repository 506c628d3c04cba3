"""Probes solve the off-spectrum equations at a given z = 1/T, or at a given w, and report the level there.

With populations, either problem can have several solutions. Each whose level is below 1 is a true point off
the spectrum. So a probe takes sites, which are pairs of complex numbers: the position, and a hint at which v
= wT is meant.
"""

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.equations import Equations, linearize
from hebbtorch.theory.tracer import Tracer

HOPELESS = 2.0  # a level that is not worth a closer look
_BLOCK, _NEWTON_STEPS = 2**13, 10


class Probe:
    def __init__(self, tracer: Tracer) -> None:
        self.tracer, self.equations, self.mixture = tracer, tracer.equations, tracer.equations.mixture

    def __call__(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level at each site, or infinity where no solution was found, and the tracer's coordinates."""
        blocks = torch.from_numpy(sites.reshape(-1, 2)).split(_BLOCK)
        level, w, v = map(torch.cat, zip(*(self._solve(*block.unbind(-1)) for block in blocks), strict=True))
        x = torch.view_as_real(torch.stack([w, v], -1))
        shape = sites.shape[:-1]
        return level.nan_to_num(torch.inf, torch.inf).numpy().reshape(shape), x.numpy().reshape(*shape, 4)

    def _solve(self, position: Tensor, hint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        raise NotImplementedError


class AtZ(Probe):
    """The probe for positions z.

    If each population had one gain besides zero, v would be a root of a polynomial. Newton's method starts
    from the root that is nearest to the hint.
    """

    def __init__(self, tracer: Tracer) -> None:
        super().__init__(tracer)
        mixture = self.mixture
        means = mixture.averages(torch.real)
        weights = (mixture.shares * mixture.feedback).numpy() * means
        self.used = np.flatnonzero(weights)
        self.weights = weights[self.used]
        self.gains = means[self.used] / mixture.averages(lambda gain: gain != 0)[self.used]

    def _roots(self, z: Tensor, b: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The roots v of Σ weight/(v − pole) = 1, and the poles."""
        poles = (self.mixture.reaction(b) / z[:, None]).numpy()[:, self.used] * self.gains
        if len(self.used) == 1:
            return poles + self.weights, poles
        matrices = np.nan_to_num(poles[:, None] * np.eye(len(self.used))) + self.weights
        return np.linalg.eigvals(matrices), poles

    def along(self, rays: np.ndarray) -> np.ndarray:
        """The sites on rays of shape (ray, sample), with a copy of each ray for each solution."""
        if len(self.used) < 2:
            return np.stack([rays, rays], -1)[: len(rays) * len(self.used)]
        z = torch.from_numpy(rays.ravel())
        roots = self._roots(z, self.equations.symbol_side(1 / z)[0])[0].reshape(*rays.shape, -1)
        every = np.arange(len(rays))
        for sample in range(rays.shape[1] - 1):  # each solution goes on to the nearest that is still free
            following = roots[:, sample + 1].copy()
            for root in range(len(self.used)):
                nearest = np.abs(following - roots[:, sample, root, None]).argmin(-1)
                roots[:, sample + 1, root], following[every, nearest] = following[every, nearest], np.inf
        sites = np.stack(np.broadcast_arrays(rays, np.moveaxis(roots, -1, 0)), -1)
        return sites.reshape(-1, *sites.shape[2:])

    def _solve(self, position: Tensor, hint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        z, tracer, mixture = position, self.tracer, self.mixture
        b, power = self.equations.symbol_side(1 / z)
        roots, poles = self._roots(z, b)
        root = np.take_along_axis(roots, np.abs(roots - hint.numpy()[:, None]).argmin(-1)[:, None], -1)
        # Next to this root the sum acts as one term, of this weight.
        weight = torch.from_numpy(1 / ((root - poles) ** -2 @ self.weights))
        guess = torch.from_numpy(root[:, 0])
        v, level = guess.clone(), torch.full_like(power, torch.inf)
        floor = power + mixture.looped_variance.min() / mixture.feedback.square().max()
        active = (floor < HOPELESS * z.abs().square()).nonzero()[:, 0]  # the gains can only raise the level

        def mismatch(x: Tensor) -> list[Tensor]:
            here, start = z[active].clone(), guess[active].clone()
            responses, squares = mixture.respond(
                torch.view_as_complex(x).exp() * here, b[active].clone(), tracer.blur
            )
            one = here * (responses * mixture.feedback).sum(-1)
            # The equation is `one` = 1. In this form it is nearly linear in log v.
            error = torch.log(start / (start + weight[active].clone() * (1 / one - 1)))
            return [error.real, error.imag, *squares.unbind(-1)]

        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            values, jacobian = linearize(mismatch, torch.view_as_real(v[active].log()), rows=1)
            step = _newton_step(values, jacobian)
            v[active] *= torch.exp(step / step.abs().clamp_min(1))
            done = active[settled := step.abs() < 1e-4]
            level[done] = tracer.level(power[done], values[settled, 2:], (v * z)[done] - tracer.pivot)
            active = active[~settled & step.isfinite()]
        return level, v * z - tracer.pivot, v - tracer.pivot / z


class AtW(Probe):
    """The probe for positions w, counted from the pivot. Newton's method starts from the hint."""

    def _solve(self, position: Tensor, hint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tracer, v = self.tracer, hint.clone()
        level, active = torch.full_like(position.real, torch.inf), hint.isfinite().nonzero()[:, 0]

        def mismatch(x: Tensor) -> list[Tensor]:
            w = position[active].clone()
            b, power = self.equations.symbol_side(T := torch.view_as_complex(x) / w)
            responses, squares = self.mixture.respond(w + tracer.pivot, b, tracer.blur)
            error = self.equations.mismatch(T, responses)
            return [error.real, error.imag, power, *squares.unbind(-1)]

        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            values, jacobian = linearize(mismatch, torch.view_as_real(v[active]), rows=1)
            v[active] += (step := _newton_step(values, jacobian))
            done = active[settled := step.abs() < 1e-4 * (v[active].abs() + 1e-3 * position[active].abs())]
            level[done] = tracer.level(values[settled, 2], values[settled, 3:], position[done])
            active = active[~settled & step.isfinite()]
        return level, position, v


def far_sites(equations: Equations, w: np.ndarray) -> np.ndarray:
    """Sites for `AtW`, whose hints are good far from the spectrum."""
    points = torch.from_numpy(w.ravel())
    responses = equations.mixture.respond(
        points + equations.pivot, torch.full_like(points, equations.far_reaction)
    )[0]
    return np.stack([w, w * (responses * equations.mixture.feedback).sum(-1).numpy().reshape(w.shape)], -1)


def _newton_step(values: Tensor, jacobian: Tensor) -> Tensor:
    """Newton's step for an analytic function, whose real and imaginary parts are the first two `values`."""
    return -torch.complex(values[:, 0], values[:, 1]) / torch.complex(jacobian[:, 0, 0], -jacobian[:, 0, 1])
