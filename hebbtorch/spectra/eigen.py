"""Eigenvalues and eigenvector overlaps of J diag(φ), from the smaller of its P × P and N × N forms."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast, require_full
from hebbtorch.couplings.base import SPECTRUM, Coupling
from hebbtorch.couplings.products import scale_columns
from hebbtorch.model.network import Network, as_state, check_network


@no_autocast
def eigenvalues(
    net: Network, state: ArrayLike | None = None, *, reduced: bool = False
) -> Complex[Tensor, "*batch eigenvalue"]:
    """The eigenvalues of J Φ′(state), or of J with no state, by falling real part.

    The state is stable if every real part is below 1. `reduced=True` leaves out the N − P eigenvalues
    of a Hebbian network that are zero by rank.
    """
    gains, coupling = gains_at(net, state), net.operator(SPECTRUM)
    return all_eigenvalues(coupling, gains, coupling.width if reduced else net.neurons)


def all_eigenvalues(coupling: Coupling, gains: Tensor | None, count: int) -> Tensor:
    """Those of the reduced matrix, and zeros to make up `count`, by falling real part."""
    values = decompose(torch.linalg.eigvals, checked_matrix(coupling, gains))
    values = torch.nn.functional.pad(values, (0, count - coupling.width))
    return values.gather(-1, _falling(values))


@no_autocast
def eigenvector_overlaps(
    net: Network, state: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch eigenvalue"], Float[Tensor, "*batch eigenvalue"]]:
    """The reduced eigenvalues, and for each ‖L‖²‖R‖², where its eigenvectors obey L†R = 1.

    The overlap is 1 for a normal matrix, and is the square of the eigenvalue's condition number.
    It has no meaning for a repeated eigenvalue, and is NaN where the eigenvectors are not a basis.
    """
    gains, coupling = gains_at(net, state), net.operator(SPECTRUM)
    values, right = decompose(torch.linalg.eig, checked_matrix(coupling, gains))
    left, singular = torch.linalg.inv_ex(right)  # a row for each eigenvalue, with l†r = 1
    right = right.mT
    if span := coupling.span:  # back to N dimensions: R = ξᵀr and L† = l†Xξ diag(φ)/(Nλ)
        back = scale_columns(span.mix(span.pre.mT).mT / net.neurons, gains)
        squares = _squared_norms(right, span.post) * _squared_norms(left / values[..., None], back)
    else:
        squares = right.abs().square().sum(-1) * left.abs().square().sum(-1)
    order = _falling(values)
    return values.gather(-1, order), torch.where(singular[..., None] == 0, squares, torch.nan).gather(
        -1, order
    )


def gains_at(net: Network, state: ArrayLike | None) -> Tensor | None:
    check_network(net)
    require_full(net.dtype)
    return None if state is None else net.gains(as_state(net, "state", state))


def checked_matrix(coupling: Coupling, gains: Tensor | None) -> Tensor:
    """The reduced matrix, once it is known to be safe to decompose."""
    matrix = coupling.reduced(gains)
    _memory.require("Jacobians", matrix.shape, matrix, "Take fewer at once.", copies=3)
    if not _checks.all_finite(matrix):  # LAPACK can crash the process on these
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    return matrix


def decompose(routine: Callable[[Tensor], Any], matrix: Tensor) -> Any:
    """LAPACK's real QR iteration can cycle on a nearly cyclic matrix. The complex one shifts differently."""
    try:
        return routine(matrix)
    except torch.linalg.LinAlgError:
        return routine(matrix.to(matrix.dtype.to_complex()))


def _falling(values: Tensor) -> Tensor:
    return values.real.argsort(dim=-1, descending=True, stable=True)


def _squared_norms(rows: Tensor, basis: Tensor) -> Tensor:
    return (rows.real @ basis).square().sum(-1) + (rows.imag @ basis).square().sum(-1)
