"""Trace the spectrum's boundary, where `Mixture.level` is 1, by a predictor and Newton corrector.

A point is (Re w, Im w, Re v, Im v) with v = wT, and three equations leave it one direction to move in. In
these coordinates the curves stay smooth where the spectrum folds or becomes very thin, since v differs on its
two sides. Many points move at once, with Jacobians from autograd. Here w counts from the equations' `pivot`.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch.theory.averages import abs_squared
from hebbtorch.theory.equations import Equations, linearize
from hebbtorch.theory.heights import Height
from hebbtorch.theory.neighbours import Neighbours

_BLUR = 1e-4  # ends the infinitely thin tail that continuous gains can draw along the real axis
_FAR = 4.0  # a |z| so far from the symbol that all beyond it are alike
_ROUNDS = 1500  # the most steps from one seed to the next


@dataclass
class Points:
    """Points on the boundary, with a row of the four coordinates `x` for each.

    The unit `tangent` has the region off the spectrum on its left. `m` is bT, which jumps across a band of
    the spectrum. `found` says whether Newton's method converged.
    """

    x: np.ndarray
    tangent: np.ndarray
    m: np.ndarray
    m_slope: np.ndarray  # along the tangent
    found: np.ndarray

    @property
    def w(self) -> np.ndarray:
        return as_complex(self.x)[..., 0]

    @property
    def w_slope(self) -> np.ndarray:
        return as_complex(self.tangent)[..., 0]

    @property
    def z(self) -> np.ndarray:
        """1/T, which lives in the plane of the symbol."""
        T = as_complex(self.x)[..., 1] / self.w
        return np.where(np.abs(T) * _FAR > 1, 1 / T, _FAR)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: np.ndarray | slice) -> Self:
        return type(self)(*(column[index] for column in vars(self).values()))

    def __setitem__(self, index: np.ndarray, other: Self) -> None:
        for name, column in vars(self).items():
            column[index] = getattr(other, name)

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def as_complex(x: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(x).view(np.complex128)


class Tracer:
    """Moves points onto the boundary and along it.

    `pinch` is the radius of a disc round each cusp that counts as spectrum, so that curves which would meet
    there turn smoothly instead. `turn` is the most that one step may turn, in radians.
    """

    def __init__(self, equations: Equations, pinch: float = 0.0, turn: float = 0.25) -> None:
        self.equations, self.pinch, self.turn = equations, pinch, turn
        self.pivot, self.blur = equations.pivot, _BLUR
        self.centres = [cusp - self.pivot for cusp in equations.cusps]  # of the discs
        feedback = equations.mixture.feedback.numpy()
        self._weights = feedback**2 if feedback.any() else np.ones_like(feedback)

    def clearance(self, w: np.ndarray) -> np.ndarray:
        """The distance from each w to the nearest cusp."""
        return np.min([np.abs(w - centre) for centre in self.centres], 0)

    def level(self, power: Tensor, squares: Tensor, w: Tensor) -> Tensor:
        """The mixture's level, raised inside the discs so that they count as spectrum."""
        level = self.equations.mixture.level(power, squares, self.blur)
        if not self.pinch:
            return level
        discs = (torch.relu(self.pinch * abs_squared(w - centre).rsqrt() - 1) ** 3 for centre in self.centres)
        return sum(discs, level)

    def residuals(self, x: Tensor) -> list[Tensor]:
        """The residuals of the three equations, and then Re m and Im m.

        Each residual is divided by a term that grows next to a pole, which makes it nearly linear there.
        """
        w_re, w_im, v_re, v_im = x.unbind(-1)
        w = torch.complex(w_re, w_im)
        T = torch.complex(v_re, v_im) / w
        b, power = self.equations.symbol_side(T)
        responses, squares = self.equations.mixture.respond(w + self.pivot if self.pivot else w, b, self.blur)
        first = self.equations.mismatch(T, responses) * (squares @ torch.from_numpy(self._weights)).rsqrt()
        m = b * T
        return [first.real, first.imag, 1 - 1 / self.level(power, squares, w), m.real, m.imag]

    def correct(self, guess: np.ndarray, tolerance: float = 1e-4, steps: int = 5) -> Points:
        """Move each guess to the curve by shortest Newton steps, and one more once within `tolerance`."""
        count = len(guess)
        rows_needed = 4 if self.pinch else 3  # the slope of m serves only to trace loops, which takes a pinch
        blank = np.zeros(count, complex)
        result = Points(guess.copy(), np.zeros((count, 4)), blank, blank.copy(), np.zeros(count, bool))
        active = np.flatnonzero(np.isfinite(guess).all(-1))
        for _ in range(steps):
            if not len(active):
                break
            values, jacobian = (
                part.numpy()
                for part in linearize(self.residuals, torch.from_numpy(result.x[active]), rows_needed)
            )
            norms = np.linalg.norm(jacobian[:, :3], axis=-1)
            rows = jacobian[:, :3] / norms[..., None]
            # The cross product of the three gradients is orthogonal to them all, and so runs along the curve.
            tangent = np.stack(
                [(-1) ** (j + 1) * np.linalg.det(np.delete(rows, j, -1)) for j in range(4)], -1
            )
            volume = np.linalg.norm(tangent, axis=-1)
            regular = (volume > 1e-12) & np.isfinite(values).all(-1)
            active, tangent = active[regular], tangent[regular] / volume[regular, None]
            forcing = np.pad(values[regular, :3] / norms[regular], ((0, 0), (0, 1)))
            system = np.concatenate([rows[regular], tangent[:, None]], 1)
            step = -np.linalg.solve(system, forcing[..., None])[..., 0]
            slopes = as_complex(jacobian[regular, 3:].sum(1)).conj()  # m is analytic in w and v
            m = values[regular, 3] + 1j * values[regular, 4] + (slopes * as_complex(step)).sum(-1)
            found = np.abs(values[regular, :3]).max(-1) < tolerance
            result[active] = Points(
                result.x[active] + step, tangent, m, (slopes * as_complex(tangent)).sum(-1), found
            )
            active = active[~found]
        return result

    def is_smooth_arc(self, a: Points, b: Points) -> np.ndarray:
        """Whether one short smooth arc leads from each of `a` to each of `b`.

        A step could cross a thin band and find a curve that goes on in the same direction. But m
        jumps across a band by a known least amount, so we check that it changed as its slopes say.
        """
        chord = b.x - a.x
        length = np.linalg.norm(chord, axis=-1)
        straight = np.linalg.norm(b.tangent - a.tangent, axis=-1) < self.turn
        along = (
            np.linalg.norm(chord - length[..., None] * (a.tangent + b.tangent) / 2, axis=-1)
            < 0.1 * self.turn * length
        )
        defect = np.abs(b.m - a.m - length * (a.m_slope + b.m_slope) / 2)
        return (
            b.found
            & straight
            & along
            & (defect < 0.3 * self.equations.load * self.equations.symbol.least_jump(a.z))
        )

    def longest_step(self, at: Points) -> np.ndarray:
        """The longest step from each point that neither w nor z = 1/T finds too long."""
        in_w = np.minimum(0.4 * self.clearance(at.w), 0.05 * self.equations.size) / np.abs(at.w_slope)
        (w, v), (w_slope, v_slope) = as_complex(at.x).T, as_complex(at.tangent).T
        z_slope = np.abs((v_slope - v * w_slope / w) / w * at.z**2)
        return np.minimum(in_w, self.equations.symbol.safe_step(at.z) / z_slope)

    def loops(self, seeds: Points) -> list[Points]:
        """The closed curves through `seeds`. From each seed a walker goes on until it meets the next."""
        neighbours, walkers = Neighbours(seeds.x), np.arange(len(seeds))
        here, successor = seeds[walkers], np.full(len(seeds), -1)
        h, second_derivative = self.longest_step(here) / 2, np.zeros_like(here.x)
        trail, owners, failures = [seeds], [walkers], np.zeros_like(walkers)
        for _ in range(_ROUNDS):
            distance, near = neighbours.nearest(here.x, 12)
            smooth = self.is_smooth_arc(here[:, None], seeds[near])  # type: ignore[index]
            ahead = (distance > 0) & (distance < 1.5 * h[:, None]) & smooth
            met = ahead.any(-1)
            successor[walkers[met]] = near[met, ahead[met].argmax(-1)]
            walkers, here, h, second_derivative = walkers[~met], here[~met], h[~met], second_derivative[~met]
            if not len(walkers) or h.min() < 1e-13:
                break
            there = self.correct(_predict(here, h, second_derivative), steps=4)
            good = self.is_smooth_arc(here, there) & (np.linalg.norm(there.x - here.x, axis=-1) < 1.3 * h)
            turn = (there.tangent - here.tangent)[good]
            second_derivative[good], here[good] = turn / h[good, None], there[good]
            h[good] *= np.minimum(1.6, 0.7 * self.turn / np.linalg.norm(turn, axis=-1))
            h[~good] *= 0.4
            # A point's tangent dates from before its last correction. That shows only in a very tight turn.
            failures[walkers] = np.where(good, 0, failures[walkers] + 1)
            if (stuck := failures[walkers] % 4 == 3).any():
                again = self.correct(here.x[stuck], steps=3)
                here[np.flatnonzero(stuck)[again.found]] = again[again.found]
            h = np.minimum(h, self.longest_step(here))
            trail.append(there[good])
            owners.append(walkers[good])
        if len(walkers):
            raise ConvergenceError("The boundary tracer could not close a curve.")
        points, owner = Points.join(trail), np.concatenate(owners)
        paths = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
        cycles = _cycles(successor)
        loops = [points[np.concatenate([paths[seed] for seed in cycle])] for cycle in cycles]
        self._require_covered(
            seeds[np.setdiff1d(np.arange(len(seeds)), np.concatenate(cycles))], Points.join(loops)
        )
        return loops

    def _require_covered(self, left_out: Points, traced: Points) -> None:
        """Raise if seeds that are on no traced loop lie away from all of them.

        Where two curves almost touch, a walker can change over, and its own curve is then never closed.
        """
        left_out = left_out[self.clearance(left_out.w) > 2 * self.pinch]
        if len(left_out) > 1:
            near = traced[Neighbours(traced.x).nearest(left_out.x, 12)[1]]
            seed = left_out[np.arange(len(left_out))[:, None]]
            if (~(self.is_smooth_arc(near, seed) | self.is_smooth_arc(seed, near)).any(-1)).sum() > 1:
                raise ConvergenceError("The boundary tracer lost a curve where two almost touch.")

    def subdivide(self, loops: list[Points], parts: int) -> list[np.ndarray]:
        """w along each loop, with every step cut in `parts`."""
        a = Points.join(loops)
        b = Points.join([loop[np.roll(np.arange(len(loop)), -1)] for loop in loops])
        t = (np.arange(parts) / parts)[:, None, None]
        chord = b.x - a.x
        length = np.linalg.norm(chord, axis=-1, keepdims=True)
        bulge = (1 - t) * (length * a.tangent - chord) - t * (length * b.tangent - chord)
        guess = (a.x + t * chord + t * (1 - t) * bulge).swapaxes(0, 1).reshape(-1, 4)
        exact = self.correct(guess)
        keep = exact.found & (np.linalg.norm(exact.x - guess, axis=-1) < 0.02 * length.repeat(parts))
        keep[::parts], exact.x[::parts] = True, a.x
        ends = parts * np.cumsum([len(loop) for loop in loops])[:-1]
        return [w[kept] for w, kept in zip(np.split(exact.w, ends), np.split(keep, ends), strict=True)]

    def climb(self, starts: Points, landscape: Height) -> Points:
        """The highest point that is reached by going uphill along the boundary from each start.

        Each climber takes secant steps within a trust region, and stops once it cannot overtake the highest.
        """

        def height(at: Points) -> tuple[np.ndarray, np.ndarray]:
            value, slope = landscape(at.w + self.pivot)
            return value / steepest, (at.w_slope * slope).real / steepest

        steepest = np.median(np.abs(landscape(starts.w + self.pivot)[1])) or 1.0
        size = self.equations.size
        best = starts[np.arange(len(starts))]
        trust, curvature, second_derivative = (
            self.longest_step(best) / 2,
            np.zeros(len(best)),
            np.zeros_like(best.x),
        )
        for _ in range(200):
            value, slope = height(best)
            step = np.clip(slope / np.maximum(-curvature, 1e-6), -trust, trust)
            hopeful = (curvature >= 0) | (value + 20 * np.abs(slope * step) + 1e-4 * size > value.max())
            active = np.flatnonzero(
                hopeful & (np.abs(slope * step) > 1e-13 * size) & (self.clearance(best.w) > 1e-5 * size)
            )
            if not len(active):
                return best[value.argmax(0, keepdims=True)]
            there = self.correct(
                _predict(best[active], step[active], second_derivative[active]), tolerance=1e-6, steps=7
            )
            new_value, new_slope = height(there)
            same = there.found & ((there.tangent * best.tangent[active]).sum(-1) > 0.5)
            curvature[active[same]] = ((new_slope - slope[active]) / step[active])[same]
            second_derivative[active[same]] = ((there.tangent - best.tangent[active]) / step[active, None])[
                same
            ]
            better = same & (new_value > value[active] - 1e-12 * size)
            best[active[better]] = there[better]
            trust[active] = np.minimum(
                np.abs(step[active]) * np.where(better, 1.5, 0.3), self.longest_step(best[active])
            )
        raise ConvergenceError("The search for the spectrum's extreme point did not settle.")


def _predict(at: Points, step: np.ndarray, second_derivative: np.ndarray) -> np.ndarray:
    """Extrapolate along the curve to second order."""
    return at.x + step[:, None] * at.tangent + step[:, None] ** 2 / 2 * second_derivative


def _cycles(successor: np.ndarray) -> list[list[int]]:
    """The cycles of the map `successor`. A seed that a walker stepped over leads into one but is not on it."""
    cycles, visited_from = [], np.full(len(successor), -1)
    for start in range(len(successor)):
        path, seed = [], start
        while visited_from[seed] < 0:
            visited_from[seed] = start
            path.append(seed)
            seed = int(successor[seed])
        if path and visited_from[seed] == start:
            cycles.append(path[path.index(seed) :])
    return cycles
