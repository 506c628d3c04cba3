"""Heights: functions on the complex plane whose maximum over the spectrum is sought."""

from collections.abc import Callable

import numpy as np

# It returns the height at each w, and a complex slope such that the height changes by Re(slope · dw).
Height = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def rightward(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Re w, whose maximum is the right edge."""
    return w.real, np.ones_like(w)


def outward(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """|w|, whose maximum is the spectral radius."""
    return np.abs(w), np.exp(-1j * np.angle(w))
