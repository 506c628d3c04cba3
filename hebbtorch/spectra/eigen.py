"""Eigenvalues and eigenvector overlaps of J diag(φ), from the smaller of its P × P and N × N forms."""

import math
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
from hebbtorch.spectra.arnoldi import count_unstable, rightmost


@no_autocast
def eigenvalues(
    net: Network,
    state: ArrayLike | None = None,
    *,
    reduced: bool = False,
    k: int | None = None,
    input: ArrayLike | None = None,
) -> Complex[Tensor, "*batch eigenvalue"]:
    """The eigenvalues of J Φ′(state), or of J with no state, by falling real part.

    The state is stable if every real part is below 1. `reduced=True` leaves out the N − P eigenvalues
    of a Hebbian network that are zero by rank. `k` asks for the rightmost alone, which for a large sparse J come from
    Arnoldi's method, without gradients. In the rate form the gains depend on the constant `input`.
    """
    gains, coupling = gains_at(net, state, input), net.operator(SPECTRUM)
    count = coupling.width if reduced else net.neurons
    if k is not None:
        if (k := _checks.integer("k", k)) > count:
            raise ValueError(f"k={k} is more than the {count} eigenvalues there are. Pass 1 to {count}.")
        if (k <= count // 20) and (maps := coupling.linear_maps(gains)) is not None:
            like, batch = (
                torch.empty(0, dtype=net.dtype.to_complex(), device=net.device),
                net.batch_shape if gains is None else gains.shape[:-1],
            )
            return torch.stack([rightmost(each, k).to(like) for each in maps]).view(*batch, k)
    return all_eigenvalues(coupling, gains, count)[..., :k]


def all_eigenvalues(coupling: Coupling, gains: Tensor | None, count: int) -> Tensor:
    """Those of the reduced matrix, and zeros to make up `count`, by falling real part."""
    values = decompose(torch.linalg.eigvals, checked_matrix(coupling, gains))
    values = torch.nn.functional.pad(values, (0, count - coupling.width))
    return values.gather(-1, _falling(values))


def instability(coupling: Coupling, gains: Tensor, neurons: int, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """How many eigenvalues have a real part above 1, and the largest real part, at least for the members `wanted`."""
    if (maps := coupling.linear_maps(gains)) is None:
        real = all_eigenvalues(coupling, gains, neurons).real
        return (real > 1).sum(-1), real[..., 0]
    found = [
        count_unstable(each) if needed else (-1, math.nan)
        for each, needed in zip(maps, wanted.flatten().tolist(), strict=True)
    ]
    counts, edges = gains.new_tensor(found).mT.reshape(2, *wanted.shape)
    return counts.long(), edges


@no_autocast
def eigenvector_overlaps(
    net: Network, state: ArrayLike | None = None, *, input: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch eigenvalue"], Float[Tensor, "*batch eigenvalue"]]:
    """The reduced eigenvalues, and for each ‖L‖²‖R‖², where its eigenvectors obey L†R = 1.

    The overlap is 1 for a normal matrix, and is the square of the eigenvalue's condition number.
    It has no meaning for a repeated eigenvalue, and is NaN where the eigenvectors are not a basis.
    """
    coupling, gains = jacobian_at(net, state, input)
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


def jacobian_at(
    net: Network, state: ArrayLike | None, input: ArrayLike | None
) -> tuple[Coupling, Tensor | None]:
    """J and φ, or for the rate form's diag(φ) J the factors of its transpose, which has the same norms and overlaps."""
    gains, coupling = gains_at(net, state, input), net.operator(SPECTRUM)
    return coupling.transposed() if net.form == "rate" and gains is not None else coupling, gains


def gains_at(net: Network, state: ArrayLike | None, input: ArrayLike | None) -> Tensor | None:
    check_network(net)
    require_full(net.dtype)
    if state is None and input is not None:
        raise ValueError(
            "input has no effect without a state, since J does not depend on it. Pass the state too."
        )
    return None if state is None else net.gains(as_state(net, "state", state), input=input)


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
