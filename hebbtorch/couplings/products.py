"""Batched linear algebra that the couplings share."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _memory, _seeding


def vecmat(
    vectors: Float[Tensor, "*batch a"], matrices: Float[Tensor, "*nets a b"], scale: float = 1.0
) -> Float[Tensor, "*batch b"]:
    """Each row vector times its matrix. States that share a matrix become one product, with no copy of it."""
    if matrices.ndim == 3 and vectors.shape[:-1] == matrices.shape[:1]:  # the usual batch, in one operation
        return torch.baddbmm(vectors[:, None, :1], vectors[:, None], matrices, beta=0, alpha=scale)[:, 0]
    if matrices.ndim == 2 and vectors.ndim == 1 and scale != 1:
        return torch.addmv(vectors[:1], matrices.mT, vectors, beta=0, alpha=scale)
    if matrices.ndim == 2:
        product = vectors @ matrices
    else:
        product = torch.einsum("...a,...ab->...b", vectors, matrices)
    return product if scale == 1 else product * scale


def by_network(
    product: Callable[[Tensor], Tensor], vectors: Float[Tensor, "*batch a"], nets: torch.Size
) -> Float[Tensor, "*batch b"]:
    """`product` gets all the vectors of each network together, as (network, vector, a)."""
    batch = _checks.broadcast("state", vectors.shape[:-1], nets)
    own = [axis - len(nets) - 1 for axis, size in enumerate(nets) if size > 1]
    front = list(range(len(own)))
    grouped = vectors.expand(*batch, -1).movedim(own, front)
    found = product(grouped.reshape(nets.numel(), batch.numel() // nets.numel(), vectors.shape[-1]))
    return found.reshape(*grouped.shape[:-1], found.shape[-1]).movedim(front, own)


def select(values: Tensor, batch: torch.Size, index: int) -> Tensor:
    """One member of the flattened `batch`, which is the shape of the leading axes of `values`."""
    return values[tuple(map(int, np.unravel_index(index, batch)))] if batch else values


def solve_shifted(matrix: Tensor, vector: Tensor) -> Tensor:
    """(1 − matrix)⁻¹ vector. It overwrites `matrix`."""
    matrix.neg_().diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.solve_ex(matrix, vector[..., None])[0][..., 0]


def scale_columns(matrices: Float[Tensor, "*nets row neuron"], gains: Tensor | None) -> Tensor:
    """`matrices` times diag(φ), for each state's gains."""
    if gains is None:
        return matrices
    shape = (*gains.shape[:-1], *matrices.shape[-2:])
    _memory.require("Jacobians", shape, matrices, "Take fewer at once.")
    return matrices * gains[..., None, :]


def largest_stretch(
    forward: Callable[[Tensor], Tensor], backward: Callable[[Tensor], Tensor], size: int, like: Tensor
) -> Tensor:
    """About the norm of a map of vectors of that `size`, by power iteration with its transpose."""
    vector = _seeding.sample(_seeding.gaussian, 0, "norm", (), (size,), like)
    for _ in range(8):
        image = forward(torch.nn.functional.normalize(vector, dim=-1))
        vector = backward(image)
    return image.norm(dim=-1)


def matrix_stretch(matrix: Tensor) -> Tensor:
    return largest_stretch(
        lambda v: vecmat(v, matrix.mT), lambda v: vecmat(v, matrix), matrix.shape[-1], matrix
    )
