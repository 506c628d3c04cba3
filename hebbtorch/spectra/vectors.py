"""The eigenvectors of a network's Jacobian."""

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
from hebbtorch.spectra.decomposing import decompose, judged
from hebbtorch.spectra.jacobian import Jacobian, shifted
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian
from hebbtorch.spectra.rightmost import FEW, must_iterate, rightmost
from hebbtorch.spectra.trust import falling_order


@torch.no_grad()
@no_autocast
def eigenvectors(
    net: Network, state: State | None = None, *, k: int | None = None, input: ArrayLike | None = None
) -> tuple[Complex[Tensor, "*batch k"], Complex[Tensor, "*batch k size"]]:
    """The eigenvalues of 1 + τ · Jacobian, and its right eigenvectors. They carry no gradients.

    Args:
        net, state, input: As in `eigenvalues`.
        k: Find only so many of the rightmost. A large low-rank or sparse J is then never written out.

    Returns:
        The values, (*batch, k), by falling real part, and the vectors as rows, (*batch, k, V·N). Each has length 1, and
        its largest entry is real and positive. Those of a repeated eigenvalue are any that span its space.

    Example:
        >>> values, vectors = ht.eigenvectors(ht.DenseNetwork([[2.0, 1.0], [0.0, 1.0]]), k=1)
        >>> values.real, vectors.real
        (tensor([2.]), tensor([[1., 0.]]))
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
    is_few = jacobian.prefers_products and k <= jacobian.width // FEW
    if isinstance(jacobian, CellJacobian) and jacobian.has_one_input_direction and 2 * k <= jacobian.neurons:
        reduced = jacobian.reduced()
        if (
            reduced.omitted is not None
            and k <= reduced.omitted.copies
            and not (is_few and must_iterate(reduced))
        ):
            return _of_low_rank(jacobian, *_decomposed(reduced.matrix(1)), k)
    if is_few:
        try:
            return _iterated(jacobian, k)
        except ConvergenceError:
            if must_iterate(jacobian):
                raise
    values, vectors = _decomposed(jacobian.matrix(1))
    return values[:k], vectors[:k]


def _decomposed(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = decompose(torch.linalg.eig, matrix)
    order = falling_order(values)
    judged(matrix, values[order]).warn_if_doubtful()
    return values[order], vectors.mT[order]


def _iterated(jacobian: Jacobian, k: int) -> tuple[Tensor, Tensor]:
    """One search gives the vectors, and the checked search of `eigenvalues` says whether it missed any."""
    checked, (values, vectors) = rightmost(jacobian, k), arnoldi_vectors(jacobian, k)
    checked.warn_if_doubtful()
    tolerance = torch.finfo(jacobian.like.dtype).eps ** 0.4 * (1 + values.abs().max())
    if not (values.real - checked.values.real).abs().max() < tolerance:
        raise ConvergenceError(
            "Arnoldi's method did not find the rightmost eigenvectors, whose eigenvalues may be repeated or crowded. Lower k."
        )
    return values, vectors


def _of_low_rank(jacobian: CellJacobian, values: Tensor, reduced: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """From the reduced eigenvectors r, which are rows. Each variable's part is postᵀr, times the strength of the neuron's B."""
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
            unread = _unread(factors.pre * (direction[:, None] * blocks.output).sum(0), wanted)
            values = torch.cat([values, value.expand(wanted)])
            vectors = torch.cat([vectors, (direction[:, None] * unread[:, None]).flatten(-2)])
            order = falling_order(values)[:k]
            values, vectors = values[order], vectors[order]
    return values, vectors


def _unread(rows: Tensor, count: int) -> Tensor:
    """So many orthonormal vectors whose product with each of the `rows` is zero."""
    random = _seeding.sample(_seeding.gaussian, 0, "eigenvectors", (), (count, rows.shape[-1]), rows.real)
    return torch.linalg.qr(torch.cat([rows.conj(), random]).mT).Q.mT[-count:]
