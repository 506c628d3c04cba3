"""Even functions of the lag, on a grid that is as long as a filter's memory."""

from dataclasses import dataclass

import numpy as np
import scipy

from hebbtorch.meanfield.field import Filter

_FEWEST, _MOST = 64, 2**19  # intervals
_FORGOTTEN = 3e-5  # of a kernel, late on the grid; the error is about its square
# Gregory's rule, for functions with a cusp at zero. The trapezoid rule is far better for the others.
_CUSP_WEIGHTS = np.array([2 * 95 / 288, 317 / 240, 23 / 30, 793 / 720, 157 / 160])


@dataclass(frozen=True)
class Kernel:
    """F/(1 − c F): the filter, with all its feedback through a linear part of slope c, at the grid's `frequencies`."""

    step: float
    frequencies: np.ndarray
    spectrum: np.ndarray
    weights: np.ndarray


def kernel_of(
    filter: Filter, slope: float, step: float, *, cusp: bool, at_least: int = _FEWEST
) -> Kernel | None:
    """None if the feedback is unstable, or so nearly that no grid is long enough."""
    margin = 1 - slope * filter.peak
    count = at_least
    while (
        cusp and count * step * -filter.field.response.poles.real.max() < 12
    ):  # noise lingers as long as the cell does
        count *= 2
    while margin > 0 and count <= _MOST:
        frequencies = np.linspace(0, np.pi / step, count + 1)
        values = filter(frequencies)
        spectrum = values / (1 - slope * values)
        # Without the taper, the grid's highest frequency would ring on at all lags.
        course = np.abs(to_lags(spectrum * np.cos(frequencies * step / 2) ** 8))
        sees_the_peak = (1 - slope * values.max()) < 1.5 * margin and values.max() > filter.peak / 2
        if not filter.peak or (sees_the_peak and course[-count // 8 :].max() <= _FORGOTTEN * course.max()):
            weights = np.ones(count + 1)
            weights[: 5 * cusp] = _CUSP_WEIGHTS[: 5 * cusp]
            return Kernel(step, frequencies, spectrum, weights)
        count *= 2
    return None


def to_frequencies(values: np.ndarray) -> np.ndarray:
    return scipy.fft.dct(values, 1)


def to_lags(spectrum: np.ndarray) -> np.ndarray:
    return scipy.fft.idct(spectrum, 1)


def fitted(values: np.ndarray, size: int) -> np.ndarray:
    """Cut, or filled up with zeros."""
    return np.pad(values[:size], (0, max(0, size - len(values))))
