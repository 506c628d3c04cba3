"""All eigenvalues of a dense matrix, by falling real part and with their uncertainties."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch.spectra.components import Components
from hebbtorch.spectra.jacobian import Jacobian
from hebbtorch.spectra.trust import Spectrum, falling_order, shifts_and_extents

# The size of a test perturbation of each entry, in rounding errors of a row's length. It must outweigh the
# errors of the decomposition itself.
_NUDGE = 8
_SUSPECT = 1 / 200  # an eigenvalue is checked if the inverse of its condition number is this or less


def all_eigenvalues(jacobian: Jacobian, *, checks_all: bool = False) -> Spectrum:
    """Compute all eigenvalues of 1 + D in the Jacobian's own coordinates.

    Unless it `checks_all`, uncertainties are estimated only if the rightmost eigenvalue is ill-conditioned.
    """
    return spectrum_of(jacobian.matrix(1), checks_all=checks_all)


def spectrum_of(matrix: Float[Tensor, "*batch n n"], *, checks_all: bool = False) -> Spectrum:
    """Compute the eigenvalues of a batch of matrices, one strongly connected component at a time."""
    size = matrix.shape[-1]
    if size == 1 or not _may_be_reducible(matrix):
        return with_uncertainties(matrix, checks_all=checks_all)
    members = [_by_components(each, checks_all) for each in matrix.detach().reshape(-1, size, size)]
    exact = Spectrum.stacked(members, matrix.shape[:-2])
    if not _checks.differentiated(matrix):
        return exact
    # The eigenvalues also have derivatives in the entries between components, so gradients need the whole matrix.
    whole = by_falling_real_part(decompose(torch.linalg.eigvals, matrix))
    return Spectrum(whole, exact.uncertainties + (whole.real.detach() - exact.values.real).abs())


def _may_be_reducible(matrix: Tensor) -> bool:
    """Whether any matrix may have several components. None has if each node has over half of all links, in and out."""
    if int(matrix.count_nonzero()) > matrix.numel() - matrix.shape[-1] // 2:
        return False
    links = matrix != 0
    return 2 * int(torch.minimum(links.sum(-1), links.sum(-2)).min()) <= matrix.shape[-1] + 1


def _by_components(matrix: Tensor, checks_all: bool) -> Spectrum:
    try:
        entries = matrix.numpy(force=True)
    except RuntimeError:  # under torch.func
        entries = np.array(matrix.tolist())
    components = Components(scipy.sparse.csr_array(entries))
    if components.count == 1:
        return with_uncertainties(matrix, checks_all=checks_all)
    return Spectrum.joined(
        [with_uncertainties(blocks, checks_all=checks_all) for blocks in components.blocks(matrix)]
    )


def with_uncertainties(
    matrix: Float[Tensor, "*batch n n"], values: Tensor | None = None, *, checks_all: bool = False
) -> Spectrum:
    """Compute the eigenvalues of whole matrices, and their uncertainties from a second, slightly perturbed decomposition.

    `values` are the eigenvalues by falling real part, if the caller has them already.
    """
    if matrix.shape[-1] == 1:
        return Spectrum.of(matrix[..., 0].to(matrix.dtype.to_complex()))
    values = by_falling_real_part(decompose(torch.linalg.eigvals, matrix)) if values is None else values
    matrix, known = matrix.detach(), values.detach()
    if not checks_all and not _is_edge_suspect(matrix, known[..., 0]):
        return Spectrum(values, matrix.new_zeros(values.shape))
    rounding = _row_rounding(matrix)
    nudge = _seeding.sample(_seeding.gaussian, 0, "nudge", (), matrix.shape[-2:], matrix) * (
        _NUDGE * rounding
    )
    moves, extents = shifts_and_extents(known, decompose(torch.linalg.eigvals, matrix + nudge))
    return Spectrum(values, torch.maximum(moves / _NUDGE, extents) + 4 * rounding[..., 0])


def _row_rounding(matrix: Tensor) -> Float[Tensor, "*batch 1 1"]:
    """Return the rounding error of a typical row's length."""
    return torch.linalg.matrix_norm(matrix, keepdim=True) * (
        torch.finfo(matrix.dtype).eps / matrix.shape[-1] ** 0.5
    )


def _is_edge_suspect(matrix: Tensor, edge: Tensor) -> bool:
    """Whether the rightmost eigenvalue, `edge`, of any matrix is so ill-conditioned that a second decomposition pays.

    Its condition number is ‖l‖ ‖r‖/|l†r|, and one step of inverse iteration gives both eigenvectors.
    """
    shifted, eps = matrix.to(edge.dtype), torch.finfo(matrix.dtype).eps
    shifted.diagonal(dim1=-2, dim2=-1).sub_(edge[..., None] * (1 + eps))
    factors, pivots, _ = torch.linalg.lu_factor_ex(shifted)
    probe = _generic_vector(matrix.shape[-1]).to(shifted).expand(*matrix.shape[:-1], 1)
    right, left = (
        torch.linalg.lu_solve(factors, pivots, probe, adjoint=each)[..., 0] for each in (False, True)
    )
    inverse = torch.linalg.vecdot(left, right).abs() / (
        torch.linalg.vector_norm(left, dim=-1) * torch.linalg.vector_norm(right, dim=-1)
    )
    return not bool((inverse > _SUSPECT).all())


@functools.lru_cache(4)
def _generic_vector(size: int) -> Tensor:
    """Return a fixed column that, like a random one, has a share of every direction."""
    with torch.inference_mode(False):
        return torch.from_numpy(np.sin(np.arange(1, size + 1)[:, None] ** 2.0))


def decompose(routine: Callable[[Tensor], Any], matrix: Tensor) -> Any:
    """Call `eig` or `eigvals`, and if it fails, call it again on the matrix as a complex one.

    LAPACK's real QR iteration can fail to converge on a nearly cyclic matrix. The complex one takes other shifts.
    """
    try:
        return routine(matrix)
    except torch.linalg.LinAlgError:
        return routine(matrix.to(matrix.dtype.to_complex()))


def by_falling_real_part(values: Tensor) -> Tensor:
    return values.gather(-1, falling_order(values))
