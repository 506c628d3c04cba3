"""Measures by which one eigenvalue is more extreme than another."""

from collections.abc import Callable

import numpy as np

# At each w: the height, and the complex slope with which it changes by Re(slope · dw).
Height = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def rightward(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return w.real, np.ones_like(w)


def outward(w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.abs(w), np.exp(-1j * np.angle(w))
