"""Outlying eigenvalues of a Jacobian from a few products with it."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import normalize

from hebbtorch import _seeding
from hebbtorch.spectra.decomposing import decompose
from hebbtorch.spectra.eigen import omitted_eigenvalues
from hebbtorch.spectra.jacobian import Jacobian


def ritz_values(
    jacobian: Jacobian, size: int, members: Bool[Tensor, "*batch"]
) -> Complex[Tensor, "member size"]:
    """Estimate eigenvalues of 1 + D for those members from a Krylov space of that `size`, on the CPU.

    The eigenvalues that the Jacobian omits are appended. All are exact if `size` reaches the Jacobian's width.
    """
    like, width = jacobian.like, jacobian.width
    if width <= size:
        small = jacobian.matvec(
            torch.eye(width, dtype=like.dtype, device=like.device).expand(*jacobian.batch, -1, -1), 1
        )
    else:
        small = _hessenberg(jacobian, size)
    found = decompose(torch.linalg.eigvals, small[members].nan_to_num(0, 0, 0).cpu().double())
    return torch.cat([found, omitted_eigenvalues(jacobian)[0][members].to(found)], -1)


def _hessenberg(jacobian: Jacobian, size: int) -> Tensor:
    """Project 1 + D on a Krylov space of that size by Arnoldi's process, and return the transposed Hessenberg matrix."""
    batch, like = jacobian.batch, jacobian.like
    first = _seeding.sample(_seeding.gaussian, 0, "krylov", (), (1, jacobian.width), like)
    basis = like.new_zeros((*batch, size + 1, jacobian.width))
    hessenberg = like.new_zeros((*batch, size, size + 1))
    basis[..., :1, :] = normalize(first, dim=-1)
    for k in range(size):
        image, known = jacobian.matvec(basis[..., k : k + 1, :], 1), basis[..., : k + 1, :]
        length_before = image.norm(dim=-1, keepdim=True)
        for _ in range(2):  # the second pass removes what rounding left
            coefficients = image @ known.mT
            image = image - coefficients @ known
            hessenberg[..., k : k + 1, : k + 1] += coefficients
        length_after = image.norm(dim=-1, keepdim=True)
        hessenberg[..., k : k + 1, k + 1 : k + 2] = length_after
        is_new = length_after > 100 * torch.finfo(image.dtype).eps * length_before
        basis[..., k + 1 : k + 2, :] = torch.where(is_new, image / length_after, 0)
    return hessenberg[..., :size]
