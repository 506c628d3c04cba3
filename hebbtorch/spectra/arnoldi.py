"""The extreme eigenvalues of one large operator, through ARPACK."""

import math

import numpy as np
import scipy
import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch._errors import ConvergenceError
from hebbtorch._threads import serial_blas
from hebbtorch.couplings.iterative import Product, linear_operator
from hebbtorch.spectra.jacobian import Jacobian

SPARE = 6  # further eigenvalues; at a crowded edge, Arnoldi's method may skip the last that it is asked for
_RESTARTS = 300


def arnoldi(
    jacobian: Jacobian,
    k: int,
    *,
    spare: int = SPARE,
    tolerance: float | None = None,
    restarts: int | None = None,
) -> Complex[Tensor, " k"]:
    """The `k` rightmost eigenvalues of 1 + D for one state, by falling real part."""
    size, like, linalg = jacobian.width, jacobian.like, scipy.sparse.linalg
    operator = linear_operator(lambda vector: jacobian.apply(vector, 1), size, like)
    start = _seeding.gaussian(_seeding.streams(0, "arnoldi", 1)[0], (size,)).astype(operator.dtype)
    scale = float(np.abs(operator @ start).max())
    if not math.isfinite(scale):
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    if scale == 0:
        return like.new_zeros(k, dtype=like.dtype.to_complex())
    # ARPACK's tolerance is relative to each eigenvalue, which the shift keeps away from zero.
    shifted = linalg.LinearOperator(operator.shape, lambda v: operator @ v / scale + v, dtype=operator.dtype)
    options = {
        "ncv": min(size, 3 * (k + spare) + 40),
        "maxiter": restarts or _RESTARTS,
        "tol": tolerance or np.finfo(operator.dtype).eps ** 0.75,
    }
    try:
        with serial_blas():
            values = linalg.eigs(
                shifted, k + spare, which="LR", v0=start, return_eigenvectors=False, **options
            )
    except linalg.ArpackError as error:
        raise ConvergenceError(
            f"Arnoldi's method did not find the {k} rightmost eigenvalues, which may be crowded or defective. "
            "Raise k, or leave it out."
        ) from error
    values = (values.astype(complex) - 1) * scale
    values = values[np.lexsort((-values.imag, -values.real))[:k]]
    return torch.from_numpy(values).to(like.device, like.dtype.to_complex())


def largest_eigenvalue(product: Product, start: Tensor) -> float:
    """Of a symmetric, positive operator. Its error is the square of the eigenvector's, so a loose tolerance will do."""
    operator, linalg = linear_operator(product, len(start), start), scipy.sparse.linalg
    options = {
        "tol": 0.1 * torch.finfo(start.dtype).eps ** 0.5,
        "maxiter": _RESTARTS,
        "return_eigenvectors": False,
    }
    try:
        with serial_blas():
            return float(linalg.eigsh(operator, 1, which="LA", v0=start.numpy(force=True), **options)[0])
    except linalg.ArpackError as error:
        raise ConvergenceError(
            "Lanczos' method did not find the largest growth. Try a shorter time."
        ) from error
