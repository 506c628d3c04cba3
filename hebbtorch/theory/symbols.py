"""Distributions of the symbol Λ, the eigenvalues of X, with what the tracer needs to know of their shape."""

import math
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch.model.rules import lag_symbol
from hebbtorch.theory.averages import Curve, Distribution, circle_moments, empirical
from hebbtorch.theory.neighbours import Neighbours

MAX_LAG = 64
# Rays are offset by this share of their spacing. On an axis of symmetry they would meet each other.
_OFFSET = 0.381966
_MAX_SOURCES = 256  # values of a `ValueSymbol` from which rays start


class LagSymbol(Curve):
    """The distribution of Λ(θ) for uniform θ, which describes one long sequence."""

    is_conjugate_symmetric = True  # since the weights are real

    def __init__(self, lags: list[int], weights: Tensor) -> None:
        self.lags, self.lag_weights = lags, weights.detach()
        self.degree = max(1, *map(abs, lags))
        super().__init__(
            lambda theta: lag_symbol(theta, lags, weights),
            lambda theta: torch.full_like(theta, 1 / (2 * math.pi)),
            -math.pi,
            math.pi,
            panels=32 + 8 * self.degree,
        )
        self._circle = None
        if sum(map(bool, lags)) == 1:  # with one nonzero lag, Λ(θ) is a circle
            moving = weights.new_tensor(lags) != 0
            self._circle = (weights[~moving].sum(), weights[moving].sum())

    def resolvent_moments(
        self, b: Tensor, c: Tensor, sigma: Tensor | float = 0.0, floor: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor, Tensor]:
        if self._circle is None:
            return super().resolvent_moments(b, c, sigma, floor)
        return circle_moments(*self._circle, b, c, sigma, floor)

    def rays(self, alpha: float, thorough: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Starts, directions and first distances of rays that leave the curve on both sides."""
        count = (12 if thorough else 8) * (self.degree + 2)
        angles = 2 * np.pi * (np.arange(count) + _OFFSET) / count
        theta = torch.from_numpy(np.concatenate([angles, self._between_crossings()]) if thorough else angles)
        start = lag_symbol(theta, self.lags, self.lag_weights).numpy()
        normal = lag_symbol(theta, self.lags, self.lag_weights * theta.new_tensor(self.lags)).numpy()
        speed = np.maximum(np.abs(normal), 1e-12)
        direction = np.where(speed > 1e-12, normal / speed, np.exp(1j * theta.numpy()))
        # The band is about this wide beside a straight stretch, and beside a point.
        band = np.minimum(alpha * np.abs(start) ** 2 / (2 * speed), math.sqrt(alpha) * np.abs(start))
        return np.tile(start, 2), np.concatenate([direction, -direction]), np.tile(band / 3, 2)

    def _between_crossings(self) -> np.ndarray:
        """An angle on each stretch between two self-crossings. Every region, however small, borders one."""
        count = 256 * (self.degree + 1)
        theta = 2 * np.pi * (np.arange(count + 1) + _OFFSET) / count
        points = lag_symbol(torch.from_numpy(theta), self.lags, self.lag_weights).numpy()
        steps = np.diff(points)
        if min(np.abs(points.imag).max(), np.abs(points.real).max()) < 1e-9:  # a point or a line
            return np.zeros(0)
        plane = np.stack([points.real, points.imag], -1)[:-1]
        i, j = Neighbours(plane).pairs(2 * np.abs(steps))
        sine = (steps[i].conj() * steps[j]).imag
        s, t = (((points[j] - points[i]).conj() * steps[k]).imag / sine for k in (j, i))
        crossing = (np.abs(s - 0.5) < 0.5) & (np.abs(t - 0.5) < 0.5) & ((j - i + 1) % count > 2)
        crossing &= np.abs(sine) > 1e-3 * np.abs(steps[i] * steps[j])  # not one stretch drawn twice
        marks = np.sort(np.concatenate([(i + s)[crossing], (j + t)[crossing]]))
        middles = (marks[:-1] + np.diff(marks) / 2)[np.diff(marks) > 0.02]
        return theta[0] + 2 * np.pi * middles / count

    def least_jump(self, z: np.ndarray) -> np.ndarray:
        """A lower bound on the jump of ⟨Λ/(z − Λ)⟩ across the curve, which is |z|/|Λ′|."""
        return np.abs(z) / max(float(np.abs(self.lag_weights.numpy() * self.lags).sum()), 1e-12)

    def safe_step(self, z: np.ndarray) -> np.ndarray:
        """The longest step in z that the tracer may take from each `z`."""
        return 0.3 * (np.abs(z) + 0.3)


class ValueSymbol(Distribution):
    """The eigenvalues of a normal X, each standing for an equal share of the patterns."""

    def __init__(self, values: Tensor) -> None:
        atoms = empirical(values)
        super().__init__(atoms.values, atoms.weights)
        self._points = self.values.detach().numpy()
        self._tree = scipy.spatial.KDTree(np.stack([self._points.real, self._points.imag], -1))

    @cached_property
    def is_conjugate_symmetric(self) -> bool:
        """Whether the values pair off with their conjugates, up to rounding."""
        distance, twin = self._tree.query(self._tree.data * [1, -1])
        paired = (twin[twin] == np.arange(len(twin))).all() and torch.equal(self.weights[twin], self.weights)
        return bool(paired and distance.max() < 1e-14)

    def rays(self, alpha: float, thorough: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Starts, directions and first distances of rays that leave the values on all sides.

        Of many values it takes the most isolated ones, which may make islands.
        """
        chosen, distance = [], np.full(len(self._points), np.inf)
        for _ in range(min(len(self._points), _MAX_SOURCES if thorough else _MAX_SOURCES // 2)):
            chosen.append(int(distance.argmax()))
            distance = np.minimum(distance, np.abs(self._points - self._points[chosen[-1]]))
        count = max(5, 48 // len(chosen))
        direction = np.exp(2j * np.pi * (np.arange(count) + _OFFSET) / count)
        band = np.sqrt(alpha * self.weights.numpy()[chosen]) * np.abs(self._points[chosen])
        return (
            np.repeat(self._points[chosen], count),
            np.tile(direction, len(chosen)),
            np.repeat(band / 2, count),
        )

    def least_jump(self, z: np.ndarray) -> np.ndarray:
        """Infinity, since separate values form no curve across which anything could jump."""
        return np.full(z.shape, np.inf)

    def safe_step(self, z: np.ndarray) -> np.ndarray:
        """The longest step in z that the tracer may take, which stops short of the nearest value."""
        return 0.7 * self._tree.query(np.stack([z.real, z.imag], -1))[0]
