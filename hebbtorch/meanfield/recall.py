"""Recall from a cue, by marching forward one row of the currents' covariance Δ at a time."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.rates import History
from hebbtorch.meanfield.schemes import Scheme
from hebbtorch.meanfield.steady import HUGE

_UNREACHED = 3e-5  # a response below this share of the largest is neglected; it enters Δ squared


class Start(NamedTuple):
    """r(0) = `cue` · pattern 0 + `jitter` · standard normal."""

    cue: float
    jitter: float

    @property
    def variance(self) -> float:
        return self.cue**2 + self.jitter**2


@dataclass(frozen=True)
class Course:
    """The solution at the scheme's times.

    `coefficients` is κ, the weight of each pattern of the cued sequence in the currents. Its columns are the
    patterns from number `first` on.
    """

    variance: np.ndarray
    mean_gain: np.ndarray
    spread: np.ndarray  # the standard deviation of the rates across neurons
    coefficients: np.ndarray
    first: int


def march(field: Field, length: int | None, start: Start, scheme: Scheme) -> Course:
    """Solve the recall equations on the scheme's times. Raises `OverflowError` if the variance diverges.

    Δ is the sum of three parts: the cued sequence's signal, the crosstalk of all other patterns and the
    disorder, and what is private to each neuron, its jitter and noise.
    """
    count = len(scheme.times)
    rates, signal = History(field.activation, count), _Signal(field.weights, length, scheme)
    crosstalk, private = _Crosstalk(field, length, scheme), np.zeros(count)
    variance, row = np.full(count, start.variance), np.full(1, start.variance)
    private[0] = start.jitter**2
    for k in range(count):
        rates.add(variance[k])
        if k + 1 == count:
            break
        private[k + 1] = scheme.decays[k] ** 2 * private[k] + scheme.noise_variances[k] * field.noise**2
        private[: k + 1] *= scheme.decays[k]  # these are covariances with the latest time
        row = crosstalk.advance(k, rates.mean_gains, rates.products(row)) + private[: k + 2]
        row += start.cue**2 * signal.advance(k, rates.mean_gains)
        variance[k + 1] = row[-1]
        if not row[-1] < HUGE:
            raise OverflowError
    return Course(variance, rates.mean_gains, rates.spreads, start.cue * signal.coefficients, signal.first)


class _Signal:
    """κ, the cued sequence's part of the currents, for a cue of strength 1."""

    def __init__(self, weights: dict[int, float], length: int | None, scheme: Scheme) -> None:
        self.weights, self.length, self.scheme = weights, length, scheme
        self.coefficients, self.first = np.zeros((len(scheme.times), length or 1)), 0
        self.coefficients[0, 0] = 1

    def advance(self, k: int, gains: np.ndarray) -> np.ndarray:
        """Step κ to time k + 1, and return its dot product with κ at each time up to that."""
        self._make_room(k)
        recent = np.arange(k, -1, -1)[: self.scheme.weights.shape[1]]
        driving = self.scheme.weights[k, : len(recent)] * gains[recent] @ self.coefficients[recent]
        self.coefficients[k + 1] = self.scheme.decays[k] * self.coefficients[k] + _apply_rule(
            self.weights, driving
        )
        return self.coefficients[: k + 2] @ self.coefficients[k + 1]

    def _make_room(self, k: int) -> None:
        """In one long sequence, add columns for the patterns that the next step may reach."""
        if self.length is None and self.weights:
            reached = np.flatnonzero(
                np.abs(self.coefficients[k]) >= _UNREACHED**2 * np.abs(self.coefficients[k]).max()
            )
            short = (
                -min(self.weights) - reached[0],
                reached[-1] + max(self.weights) + 1 - self.coefficients.shape[1],
            )
            before, after = (int(lack + 16) if lack > 0 else 0 for lack in short)
            if before or after:
                self.coefficients, self.first = (
                    np.pad(self.coefficients, ((0, 0), (before, after))),
                    self.first - before,
                )


def _apply_rule(weights: dict[int, float], values: np.ndarray) -> np.ndarray:
    """X applied along the first axis, as in an open sequence."""
    mixed = np.zeros_like(values)
    for lag, weight in weights.items():
        if (kept := len(values) - abs(lag)) > 0:
            mixed[max(lag, 0) :][:kept] += weight * values[max(-lag, 0) :][:kept]
    return mixed


class _Crosstalk:
    """What all other patterns, and the disorder, add to Δ: Σₙ wₙ Σᵤᵥ Rₙ(t, u) C(u, v) Rₙ(s, v).

    Rₙ is the response of the pattern n places further along a sequence. Row 0 stands for the disorder, which
    has no feedback. R and Z = R C are kept for the latest few times t. The sum over v is itself a run of the
    scheme in s, so it takes one banded solve for each n.
    """

    def __init__(self, field: Field, length: int | None, scheme: Scheme) -> None:
        self.weights = {abs(lag): weight for lag, weight in field.weights.items()} if field.is_loaded else {}
        self.field, self.length, self.scheme = field, length, scheme
        count, self.order = scheme.weights.shape
        self.depth = max(self.weights, default=0)
        self.kernel = np.zeros(self.depth + 1)
        self.kernel[list(self.weights)] = list(self.weights.values())
        # Each entry is (pattern, R or Z, time), and the latest comes first.
        self.past: deque[np.ndarray] = deque([np.zeros((1, 2, count))], self.order)
        self.products: deque[np.ndarray] = deque(maxlen=self.order)
        # The scheme's two matrices, in the banded form of BLAS.
        self.leak = np.asfortranarray(np.stack([np.ones(count), -np.append(scheme.decays[1:], 0)]))
        self.gather = np.asfortranarray(
            [np.append(scheme.weights[j:, j], np.zeros(j))[:count] for j in range(self.order)]
        )

    def advance(self, k: int, gains: np.ndarray, products: np.ndarray) -> np.ndarray:
        """The crosstalk's part of Δ between time k + 1 and each time up to that.

        `products` has C between time k and each time up to that.
        """
        if not (self.weights or self.field.disorder):
            return np.zeros(k + 2)
        self._make_room()
        for j, earlier in enumerate(self.products):
            earlier[k] = products[k - 1 - j]
        self.products.appendleft(np.pad(products, (0, len(self.scheme.decays) - k - 1)))
        for each in self.past:
            each[:, 1, k] = each[:, 0, : k + 1] @ products
        shares, now = self.scheme.weights[k], slice(k + 1)
        source = np.zeros((2, k + 1))
        driving = np.zeros_like(self.past[0][..., now])
        for j, each in enumerate(self.past):
            driving += shares[j] * gains[k - j] * each[..., now]
        for j, each in enumerate(self.products):
            source[0, k - j] = shares[j]
            source[1] += shares[j] * each[now]
        driving[0] = source
        following = np.zeros_like(self.past[0])
        following[..., now] = self.scheme.decays[k] * self.past[0][..., now] + _apply_rule(
            self.weights, driving
        )
        following[0, :, now] += source
        self.past.appendleft(following)
        return np.append(0, self._sum_responses(following[:, 1, now], gains[now]))

    def _make_room(self) -> None:
        """Add rows for the patterns that the response may reach in the next step."""
        sizes = np.abs(self.past[0][:, 0]).max(-1)
        wanted = int(np.flatnonzero(sizes >= _UNREACHED * sizes.max())[-1]) + self.depth + 1
        if (lack := min(wanted, self.length or wanted) - len(sizes)) > 0:
            self.past = deque(
                (np.concatenate([each, np.zeros((lack, *each.shape[1:]))]) for each in self.past), self.order
            )

    def _sum_responses(self, forces: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Σₙ wₙ Σᵥ Rₙ(s, v) forces[n, v] for each s > 0, from the last pattern back to the first."""
        blas, (rows, count) = scipy.linalg.blas, forces.shape
        leak, gather, band = self.leak[:, :count], self.gather[:, :count], min(self.order, count) - 1
        sources = np.zeros((rows + self.depth, count))
        sources[:rows] = self.field.alpha * (1 - np.arange(rows) / (self.length or np.inf))[:, None] * forces
        for n in range(rows - 1, -1, -1):
            source = self.kernel[1:] @ sources[n + 1 : n + 1 + self.depth] + (
                0 if n else self.field.disorder**2 * forces[0]
            )
            response = blas.dtbsv(
                1,
                leak,
                blas.dtbmv(band, gather, source, lower=1, overwrite_x=1),
                lower=1,
                diag=1,
                overwrite_x=1,
            )
            sources[n, 1:] += gains[1:] * response[:-1]
        return response
