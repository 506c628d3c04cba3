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
from hebbtorch.spectra.trust import Spectrum, shifts_and_extents

# Extra eigenvalues to ask for. Where they lie close together, Arnoldi's method may skip the last that is wanted.
SPARE = 6
_RESTARTS = 300
_NEW_SHARE = 0.3  # an eigenvector is new if this share of it lies outside the span of the known ones


def arnoldi(
    jacobian: Jacobian, k: int, *, spare: int = SPARE, tolerance: float | None = None
) -> Complex[Tensor, " k"]:
    """Find the `k` rightmost eigenvalues of 1 + D for one state, by falling real part, in a single unchecked search."""
    values = _search(jacobian, k + spare, _start_vector(jacobian, 0), tolerance, None)[0][:k]
    return torch.from_numpy(values).to(jacobian.like.device, jacobian.like.dtype.to_complex())


def arnoldi_vectors(jacobian: Jacobian, k: int) -> tuple[Complex[Tensor, " k"], Complex[Tensor, "k width"]]:
    """Find the `k` rightmost eigenvalues and their right eigenvectors, as rows, in a single unchecked search."""
    values, vectors = _search(jacobian, k + SPARE, _start_vector(jacobian, 0), None, None)
    like = jacobian.like.to(jacobian.like.dtype.to_complex())
    return torch.from_numpy(values[:k]).to(like), torch.from_numpy(vectors[:, :k].T).to(like)


def checked_arnoldi(
    jacobian: Jacobian, k: int, *, spare: int = SPARE, restarts: int | None = None
) -> Spectrum:
    """Find the `k` rightmost eigenvalues, and check them by further searches from other start vectors.

    One Krylov space holds one eigenvector for each eigenvalue, so a search misses the copies of a repeated one. The
    searches therefore go on while they find new eigenvectors. A search also accepts any number that a small change of
    the matrix would make an eigenvalue, so the disagreement of the first two gives the uncertainties.
    """
    like = jacobian.like
    values, vectors = _search(jacobian, k + spare, _start_vector(jacobian, 0), None, restarts)
    basis, uncertainties = np.linalg.qr(vectors)[0], None
    for attempt in range(1, k + 1):
        start = _start_vector(jacobian, attempt)
        # Remove most of the known eigenvectors from the start, so that a missing copy outweighs them.
        start -= 0.97 * (basis @ (start @ basis.conj())).real
        again, others = _search(jacobian, k + spare, start, None, restarts)
        if uncertainties is None:
            uncertainties = _disagreement(values, again, 100 * _tolerance(like))
        if _as_spectrum(values, uncertainties, like).first(k).is_ill_conditioned().any():
            break
        known, last = len(values), np.sort(values.real)[-k]
        for value, vector in zip(again, others.T, strict=True):
            new = vector - basis @ (vector @ basis.conj())
            if value.real >= last and (length := np.linalg.norm(new)) > _NEW_SHARE:
                values, uncertainties = np.append(values, value), np.append(uncertainties, 0)
                basis = np.column_stack([basis, new / length])
        if len(values) == known:
            break
    assert uncertainties is not None
    return _as_spectrum(values, uncertainties, like).first(k)


def _disagreement(values: np.ndarray, again: np.ndarray, usual: float) -> np.ndarray:
    """Estimate the uncertainty of each of `values` from those that a second search found, `again`.

    It is the distance to the nearest of those. If that exceeds the `usual` relative error, it is at least the extent
    of the eigenvalue's cluster.
    """
    moves, extents = (
        each.numpy() for each in shifts_and_extents(torch.from_numpy(values), torch.from_numpy(again))
    )
    sizes, farthest = np.maximum(abs(values), 1), abs(values[:, None] - values).max(1)
    is_comparable = values.real >= again.real.min()
    is_comparable[0] = True  # the others may lie beyond where the second search stopped
    # A cluster that takes in all the values found may go on far beyond them.
    extents = np.where((extents >= farthest) & (len(values) > 1), np.maximum(extents, abs(values)), extents)
    return np.where(moves > usual * sizes, np.maximum(moves, extents), moves) * is_comparable


def _as_spectrum(values: np.ndarray, uncertainties: np.ndarray, like: Tensor) -> Spectrum:
    return Spectrum.of(
        torch.from_numpy(values).to(like.device, like.dtype.to_complex()),
        torch.from_numpy(uncertainties).to(like),
    )


def _start_vector(jacobian: Jacobian, attempt: int) -> np.ndarray:
    return _seeding.gaussian(_seeding.streams(attempt, "arnoldi", 1)[0], (jacobian.width,))


def _tolerance(like: Tensor) -> float:
    return float(torch.finfo(like.dtype).eps ** 0.75)


def _search(
    jacobian: Jacobian, count: int, start: np.ndarray, tolerance: float | None, restarts: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Run ARPACK once. Return eigenvalues by falling real part, and their unit eigenvectors as columns."""
    size, like, linalg = jacobian.width, jacobian.like, scipy.sparse.linalg
    operator = linear_operator(lambda vector: jacobian.apply(vector, 1), size, like)
    start = start.astype(operator.dtype)
    scale = float(np.abs(operator @ start).max())
    if not math.isfinite(scale):
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    if scale == 0:
        return np.zeros(count, complex), np.eye(size, count)
    # ARPACK's tolerance is relative to each eigenvalue, which the shift keeps away from zero.
    shifted = linalg.LinearOperator(operator.shape, lambda v: operator @ v / scale + v, dtype=operator.dtype)
    options = {
        "ncv": min(size, 3 * count + 40),
        "maxiter": restarts or _RESTARTS,
        "tol": tolerance or _tolerance(like),
    }
    try:
        with serial_blas():
            values, vectors = linalg.eigs(shifted, count, which="LR", v0=start, **options)
    except linalg.ArpackError as error:
        raise ConvergenceError(
            "Arnoldi's method did not find the rightmost eigenvalues, which may be crowded or defective. Raise k, or leave it out."
        ) from error
    values = (values.astype(complex) - 1) * scale
    order = np.lexsort((-values.imag, -values.real))
    return values[order], vectors[:, order] / np.linalg.norm(vectors[:, order], axis=0)


def largest_eigenvalue(product: Product, start: Tensor) -> float:
    """Find the largest eigenvalue of a symmetric, positive operator by Lanczos' method.

    Its error is the square of the eigenvector's, so a loose tolerance will do.
    """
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
