"""Batched linear algebra that the couplings share."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _memory, _seeding


def vecmat(
    vectors: Float[Tensor, "*batch a"], matrices: Float[Tensor, "*nets a b"], scale: float = 1.0
) -> Float[Tensor, "*batch b"]:
    """Multiply each row vector by its matrix and by `scale`. A matrix that vectors share is not copied."""
    if matrices.ndim == 3 and vectors.shape[:-1] == matrices.shape[:1]:  # the usual batch, in one operation
        return torch.baddbmm(vectors[:, None, :1], vectors[:, None], matrices, beta=0, alpha=scale)[:, 0]
    if matrices.ndim == 2 and vectors.ndim == 1 and scale != 1:
        return torch.addmv(vectors[:1], matrices.mT, vectors, beta=0, alpha=scale)
    if matrices.ndim == 2:
        product = vectors @ matrices
    else:
        product = torch.einsum("...a,...ab->...b", vectors, matrices)
    return product if scale == 1 else product * scale


def _networks_first(nets: torch.Size, vectors: Sequence[Tensor]) -> tuple[list[Tensor], list[int]]:
    """Broadcast `vectors` over the networks, and move the axes along which networks differ to the front.

    Returns the moved tensors, and the original positions of those axes.
    """
    batch = nets
    for each in vectors:
        batch = _checks.broadcast("state", each.shape[:-1], batch)
    network_axes = [axis - len(nets) - 1 for axis, size in enumerate(nets) if size > 1]
    return [
        each.expand(*batch, -1).movedim(network_axes, list(range(len(network_axes)))) for each in vectors
    ], network_axes


def grouped(nets: torch.Size, *vectors: Float[Tensor, "*batch _"]) -> list[Float[Tensor, "net vector _"]]:
    """Reshape each argument to (net, vector, entry), so that all vectors of one network lie together."""
    if nets.numel() == 1:
        return [_three_axes(each, nets) for each in vectors]
    return [_three_axes(each, nets) for each in _networks_first(nets, vectors)[0]]


def _three_axes(vectors: Tensor, nets: torch.Size) -> Tensor:
    return vectors.reshape(nets.numel(), vectors.shape[:-1].numel() // nets.numel(), vectors.shape[-1])


def by_network(
    product: Callable[..., Tensor], nets: torch.Size, *vectors: Float[Tensor, "*batch _"]
) -> Float[Tensor, "*batch b"]:
    """Call `product` on the `grouped` vectors, and give its result their original batch axes."""
    moved, network_axes = _networks_first(nets, vectors)
    found = product(*(_three_axes(each, nets) for each in moved))
    return found.reshape(*moved[0].shape[:-1], found.shape[-1]).movedim(
        list(range(len(network_axes))), network_axes
    )


def select(values: Tensor, batch: torch.Size, index: int) -> Tensor:
    """Return one member of `values`. `index` counts through `batch`, the shape of its leading axes."""
    return values[tuple(map(int, np.unravel_index(index, batch)))] if batch else values


def solve_shifted(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return (1 − matrix)⁻¹ vector. This overwrites `matrix`."""
    matrix.neg_().diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0]


def scale_columns(matrices: Float[Tensor, "*nets row neuron"], gains: Tensor | None) -> Tensor:
    """`matrices` times diag(φ), for each state's gains."""
    if gains is None:
        return matrices
    shape = (*gains.shape[:-1], *matrices.shape[-2:])
    _memory.require("Jacobians", shape, matrices, "Take fewer at once.")
    return matrices * gains[..., None, :]


def estimate_norm(
    forward: Callable[[Tensor], Tensor], backward: Callable[[Tensor], Tensor], size: int, like: Tensor
) -> Tensor:
    """Estimate the spectral norm of the linear map `forward` by power iteration.

    `backward` is its transpose, and `size` is the length of its vectors.
    """
    vector = _seeding.sample(_seeding.gaussian, 0, "norm", (), (size,), like)
    for _ in range(8):
        image = forward(torch.nn.functional.normalize(vector, dim=-1))
        vector = backward(image)
    return image.norm(dim=-1)


def estimate_matrix_norm(matrix: Tensor) -> Tensor:
    """Estimate the spectral norm of each matrix."""
    return estimate_norm(
        lambda v: vecmat(v, matrix.mT), lambda v: vecmat(v, matrix), matrix.shape[-1], matrix
    )


def complex_times_real(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply complex rows by a real matrix, without making a complex copy of the matrix."""
    return torch.complex(rows.real @ matrix, rows.imag @ matrix)
