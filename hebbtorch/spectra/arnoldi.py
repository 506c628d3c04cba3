"""The rightmost eigenvalues of one large operator, through ARPACK."""

import math
import warnings
from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch._errors import ConvergenceError
from hebbtorch._threads import serial_blas

_SPARE = 6  # further eigenvalues; at a crowded edge, Arnoldi's method may skip the last that it is asked for
_RESTARTS = 300
_COUNTS = (2, 16, 64)


def rightmost(operator: Any, k: int) -> Complex[Tensor, " k"]:
    """By falling real part, on the CPU."""
    size, linalg = operator.shape[0], scipy.sparse.linalg
    start = _seeding.gaussian(_seeding.streams(0, "arnoldi", 1)[0], (size,)).astype(operator.dtype)
    scale = float(np.abs(operator @ start).max())
    if not math.isfinite(scale):
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    if scale == 0:
        return torch.zeros(k, dtype=torch.complex128, device="cpu")
    # ARPACK's tolerance is relative to each eigenvalue, which the shift keeps away from zero.
    shifted = linalg.LinearOperator(operator.shape, lambda v: operator @ v / scale + v, dtype=operator.dtype)
    options = {
        "ncv": min(size, 3 * (k + _SPARE) + 40),
        "maxiter": _RESTARTS,
        "tol": np.finfo(operator.dtype).eps ** 0.75,
    }
    try:
        with serial_blas():
            values = linalg.eigs(
                shifted, k + _SPARE, which="LR", v0=start, return_eigenvectors=False, **options
            )
    except linalg.ArpackError as error:
        raise ConvergenceError(
            f"Arnoldi's method did not find the {k} rightmost eigenvalues, which may be crowded or defective. "
            "Raise k, or leave it out."
        ) from error
    values = (values.astype(complex) - 1) * scale
    return torch.from_numpy(values[np.lexsort((-values.imag, -values.real))[:k]])


def count_unstable(operator: Any) -> tuple[int, float]:
    """How many eigenvalues have a real part above 1, and the largest real part. Without convergence, −1 and NaN."""
    for k in _COUNTS:
        try:
            real = rightmost(operator, k).real
        except ConvergenceError:
            warnings.warn(
                "Arnoldi's method did not converge at a fixed point, so its stability is undecided.",
                RuntimeWarning,
                stacklevel=7,
            )
            return -1, math.nan
        if real[-1] <= 1:
            break
    else:
        warnings.warn(
            f"A fixed point has {k} unstable directions or more. No further ones were counted.",
            RuntimeWarning,
            stacklevel=7,
        )
    return int((real > 1).sum()), float(real[0])
