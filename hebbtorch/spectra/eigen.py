"""Eigenvalues and eigenvector overlaps of J diag(φ), from the smaller of its P × P and N × N forms."""

from collections.abc import Callable
from typing import Any, TypeGuard

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.network import Network, as_state


@no_autocast
def eigenvalues(
    net: Network, state: ArrayLike | None = None, *, reduced: bool = False
) -> Complex[Tensor, "*batch eigenvalue"]:
    """The eigenvalues of J Φ′(state), or of J with no state, by falling real part.

    The state is stable if every real part is below 1. `reduced=True` leaves out the N − P eigenvalues
    of a Hebbian network that are zero by rank.
    """
    values = decompose(torch.linalg.eigvals, smallest_jacobian(net, gains_at(net, state)))
    if not reduced:
        values = torch.nn.functional.pad(values, (0, net.neurons - values.shape[-1]))
    return values.gather(-1, _falling(values))


@no_autocast
def eigenvector_overlaps(
    net: Network, state: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch eigenvalue"], Float[Tensor, "*batch eigenvalue"]]:
    """The reduced eigenvalues, and for each ‖L‖²‖R‖², where its eigenvectors obey L†R = 1.

    The overlap is 1 for a normal matrix, and is the square of the eigenvalue's condition number.
    It has no meaning for a repeated eigenvalue, and is NaN where the eigenvectors are not a basis.
    """
    gains = gains_at(net, state)
    values, right = decompose(torch.linalg.eig, smallest_jacobian(net, gains))
    left, singular = torch.linalg.inv_ex(right)  # a row for each eigenvalue, with l†r = 1
    right = right.mT
    if is_low_rank(net):  # back to N dimensions: R = ξᵀr and L† = l†Xξ diag(φ)/(Nλ)
        back = net._product().mix(net.patterns.mT).mT / net.neurons
        back = back if gains is None else back * gains[..., None, :]
        squares = _squared_norms(right, net.patterns) * _squared_norms(left / values[..., None], back)
    else:
        squares = right.abs().square().sum(-1) * left.abs().square().sum(-1)
    order = _falling(values)
    return values.gather(-1, order), torch.where(singular[..., None] == 0, squares, torch.nan).gather(
        -1, order
    )


def is_low_rank(net: Network) -> TypeGuard[HebbianNetwork]:
    return isinstance(net, HebbianNetwork) and net.num_patterns < net.neurons


def gains_at(net: Network, state: ArrayLike | None) -> Tensor | None:
    if not isinstance(net, Network):
        raise TypeError(f"net is a {type(net).__name__}. Pass a network, such as DenseNetwork(matrix).")
    return None if state is None else net.gains(as_state(net, "state", state))


def smallest_jacobian(net: Network, gains: Tensor | None) -> Tensor:
    """J diag(φ), or the P × P matrix with the same nonzero eigenvalues if that is smaller."""
    batch = net.batch_shape if gains is None else gains.shape[:-1]
    rows = net.num_patterns if is_low_rank(net) else net.neurons
    copies = 3 * rows / net.neurons + (gains is not None)
    _memory.require("Jacobians", (*batch, rows, net.neurons), net._storage, "Take fewer at once.", copies)
    if is_low_rank(net):
        matrix = net._product().jacobian(gains)
    else:
        matrix = net.coupling() if gains is None else net.coupling() * gains[..., None, :]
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
