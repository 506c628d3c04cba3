"""How far the eigenvectors of a network's Jacobian are from orthogonal."""

from __future__ import annotations

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.products import complex_times_real
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.spectra.decomposing import decompose, with_uncertainties
from hebbtorch.spectra.jacobian import shifted
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian
from hebbtorch.spectra.trust import falling_order


@no_autocast
def eigenvector_overlaps(
    net: Network, state: State | None = None, *, input: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch eigenvalue"], Float[Tensor, "*batch eigenvalue"]]:
    """Compute the eigenvalues of 1 + τ · Jacobian, and how far each one's eigenvectors are from orthogonal to the rest.

    With left and right eigenvectors scaled so that L†R = 1, the overlap is ‖L‖²‖R‖². It is 1 for a normal matrix,
    and is the square of the eigenvalue's condition number. It has no meaning for a repeated eigenvalue.

    Args:
        net: Any network but a deferred one.
        state: Where the Jacobian is taken, of shape `(*batch, V·N)`. With None, the matrix is J itself for a cell
            that `activation=` and `form=` can give, and is taken at rest for any other.
        input: A constant input, which broadcasts to `(*batch, N)` and needs a `state`. It matters only if the
            field passes through a nonlinearity, as in the rate form.

    Returns:
        The eigenvalues by falling real part, and the overlap of each. Both have shape `(*batch, V·N)`, or
        `(*batch, V·P)` where `eigenvalues` with `reduced=True` does. The overlaps are NaN if the eigenvectors are
        not a basis.

    Raises:
        MemoryError: If the matrix would be too large to decompose.

    Examples:
        >>> values, overlaps = ht.eigenvector_overlaps(ht.DenseNetwork([[1.0, 3.0], [0.0, 0.0]]))
        >>> values.real, overlaps.round()  # 1 + 3²
        (tensor([1., 0.]), tensor([10., 10.]))
    """
    whole = jacobian_at(net, state, input)
    low_rank = whole if isinstance(whole, CellJacobian) and whole.reduced().omitted is not None else None
    if low_rank is not None and not low_rank.has_one_input_direction:
        low_rank = low_rank.transposed()  # which has the same eigenvalues and overlaps

    matrix = (whole if low_rank is None else low_rank.reduced()).matrix(1)
    values, right = decompose(torch.linalg.eig, matrix)
    left, singular = torch.linalg.inv_ex(right)  # a row for each eigenvalue, with l†r = 1
    if low_rank is None:
        squares = right.abs().square().sum(-2) * left.abs().square().sum(-1)
    else:
        squares = _overlaps_from_reduced(low_rank, values, left, right.mT)
    order = falling_order(values)
    values = values.gather(-1, order)
    with_uncertainties(matrix, values).warn_if_doubtful()
    return values, torch.where(singular[..., None] == 0, squares, torch.nan).gather(-1, order)


def _overlaps_from_reduced(jacobian: CellJacobian, values: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Compute ‖L‖²‖R‖² in all V·N dimensions, from the reduced eigenvectors l and r, which are rows.

    Each neuron's B is its strength b times a common direction e. Then R = b ⊙ postᵀr for each variable,
    and L† = (l†e) X pre C (λ − 1 − A)⁻¹/N.
    """
    blocks, factors, count = jacobian.blocks, jacobian.coupling.factors, jacobian.variables
    assert factors is not None
    left, right = left.unflatten(-1, (count, -1)), right.unflatten(-1, (count, -1))
    if blocks.input.shape[-1] == 1:
        written, driving = factors.post, (left * blocks.input[..., None, :, :]).sum(-2)
    else:
        (driven,) = blocks.driven
        written, driving = factors.post * blocks.input[..., driven, None, :], left[..., driven, :]
    right_squares = sum(complex_times_real(part, written).abs().square().sum(-1) for part in right.unbind(-2))

    read = complex_times_real(driving, factors.mix(factors.pre.mT).mT / factors.neurons)
    identity = torch.eye(count, dtype=values.dtype, device=values.device)
    block = shifted(blocks.state[..., 0], 1)[..., None, :, :]
    resolvent = torch.linalg.inv_ex(values[..., None, None] * identity - block).inverse
    passed = complex_times_real(resolvent.mT, blocks.output[..., None, :, :]).abs().square().sum(-2)
    return right_squares * (read.abs().square() * passed).sum(-1)
