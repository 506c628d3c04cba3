"""All eigenvalues of a matrix, in the order in which every call gives them, and with their uncertainties."""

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
from hebbtorch.spectra.trust import Spectrum, compared, falling_order

_NUDGE = 8  # roundings of a row's length, in each entry; so many that the nudge outweighs the errors of the decomposition
_SUSPECT = 1 / 200  # the inverse of a condition number


def all_eigenvalues(jacobian: Jacobian, *, judges_all: bool = False) -> Spectrum:
    """Of 1 + D in the Jacobian's own coordinates. Unless it `judges_all`, only the rightmost is sure to be judged."""
    return spectrum_of(jacobian.matrix(1), judges_all=judges_all)


def spectrum_of(matrix: Float[Tensor, "*batch n n"], *, judges_all: bool = False) -> Spectrum:
    size = matrix.shape[-1]
    if size == 1 or not _may_fall_apart(matrix):
        return judged(matrix, judges_all=judges_all)
    members = [_by_components(each, judges_all) for each in matrix.detach().reshape(-1, size, size)]
    exact = Spectrum.stacked(members, matrix.shape[:-2])
    if not _checks.differentiated(matrix):
        return exact
    # An entry that is zero still has a derivative, which only the whole matrix knows.
    whole = falling(decompose(torch.linalg.eigvals, matrix))
    return Spectrum(whole, exact.uncertainties + (whole.real.detach() - exact.values.real).abs())


def _may_fall_apart(matrix: Tensor) -> bool:
    """A graph is strongly connected if each node has more than half of all links, both in and out."""
    if int(matrix.count_nonzero()) > matrix.numel() - matrix.shape[-1] // 2:
        return False
    links = matrix != 0
    return 2 * int(torch.minimum(links.sum(-1), links.sum(-2)).min()) <= matrix.shape[-1] + 1


def _by_components(matrix: Tensor, judges_all: bool) -> Spectrum:
    try:
        entries = matrix.numpy(force=True)
    except RuntimeError:  # under torch.func
        entries = np.array(matrix.tolist())
    components = Components(scipy.sparse.csr_array(entries))
    if components.count == 1:
        return judged(matrix, judges_all=judges_all)
    return Spectrum.joined([judged(blocks, judges_all=judges_all) for blocks in components.blocks(matrix)])


def judged(
    matrix: Float[Tensor, "*batch n n"], values: Tensor | None = None, *, judges_all: bool = False
) -> Spectrum:
    """For matrices that are taken whole. `values` are their eigenvalues by falling real part, if those are known."""
    if matrix.shape[-1] == 1:
        return Spectrum.of(matrix[..., 0].to(matrix.dtype.to_complex()))
    values = falling(decompose(torch.linalg.eigvals, matrix)) if values is None else values
    matrix, known = matrix.detach(), values.detach()
    if not judges_all and not _is_edge_suspect(matrix, known[..., 0]):
        return Spectrum(values, matrix.new_zeros(values.shape))
    nudge = _seeding.sample(_seeding.gaussian, 0, "nudge", (), matrix.shape[-2:], matrix) * (
        _NUDGE * _rounding(matrix)
    )
    moves, extents = compared(known, decompose(torch.linalg.eigvals, matrix + nudge))
    return Spectrum(values, torch.maximum(moves / _NUDGE, extents) + 4 * _rounding(matrix)[..., 0])


def _rounding(matrix: Tensor) -> Float[Tensor, "*batch 1 1"]:
    """Of a row's length."""
    return torch.linalg.matrix_norm(matrix, keepdim=True) * (
        torch.finfo(matrix.dtype).eps / matrix.shape[-1] ** 0.5
    )


def _is_edge_suspect(matrix: Tensor, edge: Tensor) -> bool:
    """Whether any of those eigenvalues has so large a condition number that a second decomposition is worth its time.

    That number is ‖l‖ ‖r‖/|l†r|, and one step of inverse iteration gives both eigenvectors.
    """
    shifted, eps = matrix.to(edge.dtype), torch.finfo(matrix.dtype).eps
    shifted.diagonal(dim1=-2, dim2=-1).sub_(edge[..., None] * (1 + eps))
    factors, pivots, _ = torch.linalg.lu_factor_ex(shifted)
    probe = _probe(matrix.shape[-1]).to(shifted).expand(*matrix.shape[:-1], 1)
    right, left = (
        torch.linalg.lu_solve(factors, pivots, probe, adjoint=each)[..., 0] for each in (False, True)
    )
    inverse = torch.linalg.vecdot(left, right).abs() / (
        torch.linalg.vector_norm(left, dim=-1) * torch.linalg.vector_norm(right, dim=-1)
    )
    return not bool((inverse > _SUSPECT).all())


@functools.lru_cache(4)
def _probe(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(
            np.sin(np.arange(1, size + 1)[:, None] ** 2.0)
        )  # it has a share of every direction


def decompose(routine: Callable[[Tensor], Any], matrix: Tensor) -> Any:
    """LAPACK's real QR iteration can cycle on a nearly cyclic matrix. The complex one shifts differently."""
    try:
        return routine(matrix)
    except torch.linalg.LinAlgError:
        return routine(matrix.to(matrix.dtype.to_complex()))


def falling(values: Tensor) -> Tensor:
    return values.gather(-1, falling_order(values))
