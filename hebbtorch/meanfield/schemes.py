"""Explicit linear multistep schemes for dy/dt = −y + f.

The recall equations are exact for a network that is stepped by any such scheme.
"""

import math
from dataclasses import dataclass

import numpy as np

_ORDER = 4
_FIRST, _GROWTH = 0.005, 1.5  # the first step, as a share of the others, and how the next ones grow


@dataclass(frozen=True)
class Scheme:
    """y[k + 1] = decays[k] y[k] + Σⱼ weights[k, j] f[k − j], plus noise of `noise_variances[k]` · σ²."""

    times: np.ndarray
    decays: np.ndarray
    weights: np.ndarray
    noise_variances: np.ndarray


def euler(duration: float, step: float) -> Scheme:
    """Euler's steps, of which the last is cut to end at the duration."""
    times = np.append(step * np.arange(math.ceil(duration / step * (1 - 1e-12))), duration)
    steps = np.diff(times)
    return Scheme(times, 1 - steps, steps[:, None], 2 * steps)


def adams(duration: float, step: float) -> Scheme:
    """Adams–Bashforth steps of fourth order, with the leak integrated exactly.

    The first steps have a lower order, and are so short that this costs no accuracy.
    """
    ramp = np.append(0, step * _FIRST * _GROWTH ** np.arange(math.ceil(-math.log(_FIRST, _GROWTH)))).cumsum()
    times = np.append(ramp, ramp[-1] + step * np.arange(1, max(1, math.ceil(duration / step)) + 1))
    steps, weights = np.diff(times), np.zeros((len(times) - 1, _ORDER))
    nodes, sizes = np.polynomial.legendre.leggauss(6)
    for k, h in enumerate(steps[: len(ramp) + _ORDER]):
        known, within = (times[k::-1][:_ORDER] - times[k]) / h, (1 + nodes) / 2
        moments = np.vander(within, len(known)).T @ (h * sizes / 2 * np.exp(h * (within - 1)))
        weights[k:, : len(known)] = np.linalg.solve(np.vander(known).T, moments)
    return Scheme(times, np.exp(-steps), weights, -np.expm1(-2 * steps))
