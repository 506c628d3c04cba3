"""Averages of Φ over Gaussian currents."""

import functools
import math

import numpy as np
import scipy
import torch

from hebbtorch.cells.activations import Activation
from hebbtorch.meanfield.series import tabulated

_ANGLES, _MAX_ANGLES = 64, 2**13  # terms of a cosine series: at first, and at most
_TERMS, _MAX_TERMS = 16, 1024  # terms of a Hermite series, likewise
_NODES = np.linspace(-8.5, 8.5, 2041)  # few enough for torch to stay on one thread
_FAINT = 1e-14  # a variance below which Φ − Φ(0) is lost in the rounding of Φ(0)


@torch.no_grad()
def rates_at(activation: Activation, currents: np.ndarray) -> np.ndarray:
    """Φ of a NumPy array. Raises `OverflowError` if a rate is not finite."""
    rates = activation(torch.from_numpy(currents)).double().numpy(force=True)
    if not np.isfinite(rates).all():
        raise OverflowError
    return rates


def moments(activation: Activation, variance: float) -> tuple[float, float]:
    """⟨Φ′⟩ and ⟨Φ²⟩ over Gaussian currents. The first is ⟨rΦ⟩/variance, which needs no derivative."""
    rates, (plain, linear) = rates_at(activation, math.sqrt(variance) * _NODES), _hermite(2)
    return float(linear @ rates) / math.sqrt(variance), float(plain @ rates**2)


class PairAverages:
    """C = ⟨Φ Φ⟩ and C′ = ⟨Φ′ Φ′⟩ over two currents of one `variance`, as functions of their covariance.

    In polar coordinates the two are R cos a and R cos(a − θ), where cos θ is their correlation. So C is an
    autocorrelation in a, and an FFT gives its cosine series. That converges fast also for steep Φ, and needs no Φ′.
    """

    def __init__(self, activation: Activation, variance: float) -> None:
        radii, weights = _radial_rule()
        self.variance, count = variance, _ANGLES
        while True:
            angles = np.pi * (np.arange(count) + 0.5) / count
            modes = (
                scipy.fft.dct(rates_at(activation, math.sqrt(variance) * np.outer(radii, np.cos(angles))))
                / count
            )
            series = weights @ modes**2 / 2
            slopes = series * np.arange(count) ** 2
            self.resolved = slopes[count // 2 :].sum() <= 1e-9 * slopes.sum() + 1e-24 * series[0]
            if self.resolved or count == _MAX_ANGLES:
                break
            count *= 2
        series[0] /= 2
        self.mean_gain = float(weights * radii @ modes[:, 1]) / (2 * math.sqrt(variance))
        self.is_odd = series[::2].sum() <= 1e-24 * series.sum()
        # d cos(kθ)/d cos θ = 2k [cos (k − 1)θ + cos (k − 3)θ + …], with half of a last term cos 0.
        steps = 2 * np.arange(count) * series
        derivative = np.stack(
            [steps[1::2][::-1].cumsum()[::-1], np.append(steps[2::2][::-1].cumsum()[::-1], 0)], -1
        ).ravel()
        derivative[0] /= 2
        # The linear term stays out of the table, since near the onset the rest is tiny beside it.
        self._linear, series[1] = series[1] / variance, 0
        self._rest, self._slope = tabulated(series), tabulated(derivative / variance)

    def _angle(self, covariance: np.ndarray | float) -> np.ndarray:
        """The angle θ whose cosine is the two currents' correlation."""
        return np.arccos(np.clip(covariance / self.variance, -1, 1))

    def products(self, covariance: np.ndarray | float) -> np.ndarray:
        """C = ⟨Φ Φ⟩."""
        return self._rest(self._angle(covariance)) + self._linear * covariance

    def gain_products(self, covariance: np.ndarray | float) -> np.ndarray:
        """C′ = ⟨Φ′ Φ′⟩, which is also the derivative of C in the covariance."""
        return self._slope(self._angle(covariance))


@functools.cache
def _radial_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for integrals over R with the weight R exp(−R²/2).

    The Gauss panels narrow toward zero, since at a large variance all of Φ's curvature lies there.
    """
    ends = np.array([0, 0.03, 0.1, 0.25, 0.5, 1, 1.7, 2.7, 4, 5.5, 8])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(ends)[:, None] / 2
    radii = (ends[:-1, None] + half * (1 + nodes)).ravel()
    return radii, (half * weights).ravel() * radii * np.exp(-(radii**2) / 2)


class History:
    """Φ at each time so far, as a Hermite series in the standardised current.

    By Mehler's formula, ⟨Φ Φ⟩ for two times is then a power series in the currents' correlation. `deviations`
    and `spreads` are the standard deviations of the currents and of the rates across neurons, and
    `remainders` that of the part of Φ which the series leaves out.
    """

    def __init__(self, activation: Activation, times: int) -> None:
        self.activation, self.count = activation, 0
        self.deviations, self.mean_gains, self.spreads = np.zeros((3, times))
        self.series, self.remainders = np.zeros((_TERMS, times)), np.zeros(times)
        self.least = _FAINT if rates_at(activation, np.zeros(1))[0] else 1e-280

    def add(self, variance: float) -> None:
        """Append the next time, at which the currents have this variance."""
        k, deviation = self.count, math.sqrt(max(variance, self.least))
        rates = rates_at(self.activation, deviation * _NODES)
        mean = _hermite(1)[0] @ rates
        spread = _hermite(1)[0] @ (rates - mean) ** 2
        while True:
            terms = _hermite(len(self.series)) @ (rates - mean)
            left = max(spread - terms @ terms, 0)
            if left <= 1e-6 * spread or len(terms) == _MAX_TERMS:
                break
            self.series = np.pad(self.series, ((0, len(terms)), (0, 0)))
        terms[0] = mean
        self.series[:, k], self.remainders[k] = terms, math.sqrt(left)
        self.deviations[k], self.spreads[k] = deviation, math.sqrt(spread)
        self.mean_gains[k] = terms[1] / deviation
        self.count += 1

    def products(self, covariances: np.ndarray) -> np.ndarray:
        """⟨Φ Φ⟩ of the latest time with each so far, given the currents' covariances."""
        k = self.count
        correlations = np.clip(covariances / (self.deviations[:k] * self.deviations[k - 1]), -1, 1)
        correlations[-1] = 1
        # Estrin's scheme sums the series in pairs. The remainder counts as one term of high order, which makes
        # the result exact for equal times.
        sums, power = self.series[:, :k] * self.series[:, k - 1, None], correlations
        while len(sums) > 1:
            sums, power = sums[::2] + power * sums[1::2], power * power
            power[power < 1e-40] = 0  # subnormal numbers are slow
        return sums[0] + self.remainders[:k] * self.remainders[k - 1] * power**2


@functools.cache
def _hermite(terms: int) -> np.ndarray:
    """Rows that give a function's coefficients in the orthonormal Hermite polynomials, from its values at the nodes."""
    rows = np.zeros((terms + 1, len(_NODES)))
    rows[0] = np.exp(-(_NODES**2) / 2)
    rows[0] /= rows[0].sum()
    for n in range(terms - 1):
        rows[n + 1] = (_NODES * rows[n] - math.sqrt(n) * rows[n - 1]) / math.sqrt(n + 1)
    return rows[:-1]
