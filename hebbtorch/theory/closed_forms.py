"""The paper's closed forms for c = 0 and depth 1, for plots that compare with them. The solver uses none."""

import numpy as np


def small_load_unstable_fraction(alpha: np.ndarray | float, gamma: np.ndarray | float) -> np.ndarray:
    """The share of a thin ring of radius γ√(1 + α) that lies beyond Re λ = 1."""
    return alpha * np.arccos(np.minimum(1, 1 / (np.abs(gamma) * np.sqrt(1 + alpha)))) / np.pi


def critical_mean_gain(mean_square_gain: np.ndarray, alpha: float, gamma: float) -> np.ndarray:
    """The ⟨Φ′⟩ at which the outer radius γ√(α⟨Φ′²⟩ + ⟨Φ′⟩²) is 1; NaN where it always exceeds 1."""
    square = 1 / gamma**2 - alpha * mean_square_gain
    return np.sqrt(np.where(square >= 0, square, np.nan))


def current_density(current: np.ndarray, variance: float) -> np.ndarray:
    """The density of Gaussian currents with mean zero."""
    return np.exp(-(current**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def tanh_gain_density(gain: np.ndarray, variance: float) -> np.ndarray:
    """The density of 1 − tanh²(r) for Gaussian r."""
    rate = np.sqrt(1 - gain)
    return current_density(np.arctanh(rate), variance) / (gain * rate)
