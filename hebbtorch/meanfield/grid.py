"""Even functions of the lag, on a grid that is as long as a filter's memory."""

from dataclasses import dataclass

import numpy as np
import scipy

from hebbtorch.meanfield.field import Filter

_MIN_INTERVALS, _MAX_INTERVALS = 64, 2**19
_TAIL = 3e-5  # a kernel must fall to this share of its peak by the grid's end; the error is about its square
# Gregory's rule, for functions with a cusp at zero. The trapezoid rule is far better for the others.
_CUSP_WEIGHTS = np.array([2 * 95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160])


@dataclass(frozen=True)
class Kernel:
    """F/(1 − slope · F): the filter, with the feedback through the linear part of C summed to all orders.

    `spectrum` has its values at the grid's `frequencies`, and `weights` are the quadrature weights of the
    lags.
    """

    step: float
    frequencies: np.ndarray
    spectrum: np.ndarray
    weights: np.ndarray


def kernel_of(
    filter: Filter, slope: float, step: float, *, cusp: bool, at_least: int = _MIN_INTERVALS
) -> Kernel | None:
    """The kernel on a grid with lags `step` apart, which is doubled in length until the kernel has decayed.

    `cusp` says that noise gives the covariance a cusp at lag 0. The result is None if the feedback is
    unstable, or so nearly that no grid is long enough.
    """
    margin = 1 - slope * filter.peak
    count = at_least
    # The noise's covariance lasts as long as the cell's slowest mode.
    while cusp and count * step * -filter.field.response.poles.real.max() < 12:
        count *= 2
    while margin > 0 and count <= _MAX_INTERVALS:
        frequencies = np.linspace(0, np.pi / step, count + 1)
        values = filter(frequencies)
        spectrum = values / (1 - slope * values)
        # Without the taper, the grid's highest frequency would ring on at all lags.
        in_time = np.abs(to_lags(spectrum * np.cos(frequencies * step / 2) ** 8))
        sees_the_peak = (1 - slope * values.max()) < 1.5 * margin and values.max() > filter.peak / 2
        if not filter.peak or (sees_the_peak and in_time[-count // 8 :].max() <= _TAIL * in_time.max()):
            weights = np.ones(count + 1)
            if cusp:
                weights[: len(_CUSP_WEIGHTS)] = _CUSP_WEIGHTS
            return Kernel(step, frequencies, spectrum, weights)
        count *= 2
    return None


def to_frequencies(values: np.ndarray) -> np.ndarray:
    return scipy.fft.dct(values, 1)


def to_lags(spectrum: np.ndarray) -> np.ndarray:
    return scipy.fft.idct(spectrum, 1)


def resized(values: np.ndarray, size: int) -> np.ndarray:
    """`values` cut to that size, or padded to it with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))
