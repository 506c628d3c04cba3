"""The eigenvectors of a network's Jacobian."""

from __future__ import annotations

import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch._errors import ConvergenceError
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.products import complex_times_real
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.spectra.arnoldi import arnoldi_vectors
from hebbtorch.spectra.decomposing import decompose, with_uncertainties
from hebbtorch.spectra.jacobian import Jacobian, shifted
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian
from hebbtorch.spectra.rightmost import SIZE_PER_EIGENVALUE, must_iterate, rightmost
from hebbtorch.spectra.trust import falling_order


@torch.no_grad()
@no_autocast
def eigenvectors(
    net: Network, state: State | None = None, *, k: int | None = None, input: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch k"], Complex[Tensor, "*batch k size"]]:
    """Compute the eigenvalues of 1 + τ · Jacobian and its right eigenvectors.

    For the default cell that matrix is J diag(Φ′). The results carry no gradients. As in `eigenvalues`, a warning
    says if rounding can move the rightmost eigenvalue far.

    Args:
        net: Any network but a deferred one.
        state: Where the Jacobian is taken, of shape `(*batch, V·N)`. With None, the matrix is J itself for a cell
            that `activation=` and `form=` can give, and is taken at rest for any other.
        k: How many of the rightmost to return. None returns all V·N. With a small `k`, a large low-rank or sparse
            J is never written out.
        input: A constant input, which broadcasts to `(*batch, N)` and needs a `state`. It matters only if the
            field passes through a nonlinearity, as in the rate form.

    Returns:
        The complex eigenvalues by falling real part, of shape `(*batch, k)`, and the eigenvectors as rows, of shape
        `(*batch, k, V·N)`. Each has length 1, and its largest entry is real and positive. Those of a repeated
        eigenvalue are any that span its space.

    Raises:
        ConvergenceError: If Arnoldi's method fails, and the matrix is too large to fall back on.
        MemoryError: If a matrix that is needed would be too large.

    Examples:
        >>> values, vectors = ht.eigenvectors(ht.DenseNetwork([[2.0, 1.0], [1.0, 2.0]]), k=1)
        >>> values.real.round(), vectors.real
        (tensor([3.]), tensor([[0.7071, 0.7071]]))
    """
    jacobian, size = jacobian_at(net, state, input), net.state_size
    if (k := size if k is None else _checks.integer("k", k)) > size:
        raise ValueError(f"k={k} is more than the {size} eigenvectors there are. Pass 1 to {size}.")
    values, vectors = map(
        torch.stack, zip(*(_of_member(each, k) for each in jacobian.members()), strict=True)
    )
    largest = vectors.gather(-1, vectors.abs().argmax(-1, keepdim=True))
    vectors = vectors / (largest.sgn() * torch.linalg.vector_norm(vectors, dim=-1, keepdim=True))
    return values.view(*jacobian.batch, k), vectors.reshape(*jacobian.batch, k, size)


def _of_member(jacobian: Jacobian, k: int) -> tuple[Tensor, Tensor]:
    """Find `k` eigenvalues and eigenvectors for one state: from the reduced matrix, by Arnoldi's method, or in full."""
    is_few = jacobian.prefers_products and k <= jacobian.width // SIZE_PER_EIGENVALUE
    if isinstance(jacobian, CellJacobian) and jacobian.has_one_input_direction and 2 * k <= jacobian.neurons:
        reduced = jacobian.reduced()
        if (
            reduced.omitted is not None
            and k <= reduced.omitted.copies
            and not (is_few and must_iterate(reduced))
        ):
            return _of_low_rank(jacobian, *_from_matrix(reduced.matrix(1)), k)
    if is_few:
        try:
            return _by_arnoldi(jacobian, k)
        except ConvergenceError:
            if must_iterate(jacobian):
                raise
    values, vectors = _from_matrix(jacobian.matrix(1))
    return values[:k], vectors[:k]


def _from_matrix(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = decompose(torch.linalg.eig, matrix)
    order = falling_order(values)
    with_uncertainties(matrix, values[order]).warn_if_doubtful()
    return values[order], vectors.mT[order]


def _by_arnoldi(jacobian: Jacobian, k: int) -> tuple[Tensor, Tensor]:
    """Take the vectors from one search, and use the checked search of `eigenvalues` to see that it missed none."""
    checked, (values, vectors) = rightmost(jacobian, k), arnoldi_vectors(jacobian, k)
    checked.warn_if_doubtful()
    tolerance = torch.finfo(jacobian.like.dtype).eps ** 0.4 * (1 + values.abs().max())
    if not (values.real - checked.values.real).abs().max() < tolerance:
        raise ConvergenceError(
            "Arnoldi's method did not find the rightmost eigenvectors, whose eigenvalues may be repeated or crowded. Lower k."
        )
    return values, vectors


def _of_low_rank(jacobian: CellJacobian, values: Tensor, reduced: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Expand the `reduced` eigenvectors r, which are rows, to all neurons, and add those of the cell's own block.

    Each variable's part is postᵀr, times the strength of the neuron's B. An eigenvector of A gives one of the network
    for each vector over the neurons whose output is orthogonal to pre.
    """
    blocks, factors = jacobian.blocks, jacobian.coupling.factors
    assert factors is not None
    written = factors.post if blocks.input.shape[-1] == 1 else factors.post * blocks.input[blocks.driven[0]]
    vectors = complex_times_real(reduced[:k].unflatten(-1, (jacobian.variables, -1)), written).flatten(-2)
    # Dependent patterns give a vector of no length. Its eigenvalue is one of the cell's own, which are added next.
    is_kept = vectors.abs().amax(-1) > torch.finfo(written.dtype).eps ** 0.5 * written.abs().max()
    values, vectors = values[:k][is_kept], vectors[is_kept]
    own_values, own_vectors = torch.linalg.eig(shifted(blocks.state[..., 0], 1))
    for value, direction in zip(own_values, own_vectors.mT, strict=True):
        if wanted := k - int((values.real > value.real).sum()):
            orthogonal = _orthogonal_to(factors.pre * (direction[:, None] * blocks.output).sum(0), wanted)
            values = torch.cat([values, value.expand(wanted)])
            vectors = torch.cat([vectors, (direction[:, None] * orthogonal[:, None]).flatten(-2)])
            order = falling_order(values)[:k]
            values, vectors = values[order], vectors[order]
    return values, vectors


def _orthogonal_to(rows: Tensor, count: int) -> Tensor:
    """Return so many orthonormal vectors whose product with each of the `rows` is zero."""
    random = _seeding.sample(_seeding.gaussian, 0, "eigenvectors", (), (count, rows.shape[-1]), rows.real)
    return torch.linalg.qr(torch.cat([rows.conj(), random]).mT).Q.mT[-count:]
