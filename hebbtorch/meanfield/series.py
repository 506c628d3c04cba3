"""Smooth even functions of an angle, tabulated from their cosine series."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from hebbtorch._errors import ConvergenceError

_MAX_TERMS = 2**13


def tabulated(coefficients: np.ndarray) -> Any:
    """Σ coefficient[k] · cos(kθ) for θ from 0 to π, as a spline."""
    points = max(1024, 4 * 2 ** len(coefficients).bit_length())
    values = scipy.fft.dct(np.append(coefficients[0], coefficients[1:] / 2), 1, points + 1)
    slopes = -scipy.fft.dst(np.append(coefficients * np.arange(len(coefficients)), 0)[1:] / 2, 1, points - 1)
    return scipy.interpolate.CubicHermiteSpline(np.linspace(0, np.pi, points + 1), values, np.pad(slopes, 1))


def expanded(function: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray:
    """The cosine coefficients of an even function of an angle. It is never evaluated at 0 or π."""
    count = 48
    while count <= _MAX_TERMS:
        coefficients = scipy.fft.dct(function(np.pi * (np.arange(count) + 0.5) / count)) / count
        coefficients[0] /= 2
        if np.abs(coefficients[-count // 8 :]).max() <= tolerance * np.abs(coefficients).max():
            return coefficients
        count *= 3
    raise ConvergenceError("The mean field's filter has features too sharp to resolve.")
