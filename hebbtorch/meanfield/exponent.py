"""The largest Lyapunov exponent of the steady state.

It is the λ at which the operator ψ̂ ↦ F(λ + iω) · (C′ψ)^ has top eigenvalue 1, where a hat marks the Fourier
transform in the lag.
"""

import functools

import numpy as np
import scipy

from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.grid import kernel_of, resized, to_frequencies, to_lags
from hebbtorch.meanfield.steady import Trial


def largest_exponent(field: Field, state: Trial, near: float | None = None) -> float:
    """The exponent in units of 1/τ. `near` is an estimate to start from, as from a coarser grid.

    C′ is split into its `asymptote` at long lags and a `decaying` part. With the feedback through the
    asymptote solved exactly in the kernel, the top eigenvalue stands well apart from the rest.
    """
    pair = state.pair
    asymptote = float(pair.gain_products(state.plateau))
    decaying = pair.gain_products(state.plateau + state.shape) - asymptote
    is_flat, least = np.abs(decaying).max() <= 1e-9 * asymptote, field.growth(pair.mean_gain) - 1

    @functools.cache
    def excess(exponent: float) -> float:
        """1/(top eigenvalue) − 1, clipped. It is positive if `exponent` is above the true one."""
        if exponent <= least + 1e-9:
            return -1.0
        filter = field.filter(pair.mean_gain, exponent)
        if is_flat:
            return max(1 - asymptote * filter.peak, -1)
        kernel = kernel_of(filter, asymptote, state.step, cusp=field.noise > 0, at_least=len(decaying) - 1)
        if kernel is None:
            return -1.0
        top = _top_eigenvalue(kernel.spectrum, kernel.weights * resized(decaying, len(kernel.weights)))
        return min(1 / max(top, 0.1) - 1, 3)

    if not (field.is_loaded or field.disorder) or not (asymptote or decaying.any()):
        return least
    start, reach = (max(0.0, least), 0.01) if near is None else (near, 1e-4 * abs(near) + 1e-9)
    low = high = start
    while excess(high) <= 0:
        low, high, reach = high, high + reach, 4 * reach
    while excess(low) > 0:
        low, high, reach = max(low - reach, least), low, 4 * reach
    return scipy.optimize.brentq(excess, low, high, rtol=1e-8, xtol=1e-12)


def _top_eigenvalue(spectrum: np.ndarray, decaying: np.ndarray) -> float:
    """The top eigenvalue of kernel · decaying, from the symmetric form √kernel · decaying · √kernel."""
    root, ends = np.sqrt(spectrum), np.ones_like(spectrum)
    ends[[0, -1]] = 0.5**0.5  # the other frequencies stand for two

    def apply(vector: np.ndarray) -> np.ndarray:
        return ends * root * to_frequencies(decaying * to_lags(root * vector / ends))

    operator = scipy.sparse.linalg.LinearOperator((len(root), len(root)), apply, dtype=float)
    return float(
        scipy.sparse.linalg.eigsh(
            operator, 1, which="LA", v0=root, ncv=10, tol=1e-7, return_eigenvectors=False
        )[0]
    )
