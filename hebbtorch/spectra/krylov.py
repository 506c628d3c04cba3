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
    """Arnoldi's estimates of the eigenvalues of 1 + D for those members, and any that it omits, on the CPU.

    They are exact if `size` is the Jacobian's width.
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
    """1 + D on a Krylov space of that size, transposed."""
    batch, like = jacobian.batch, jacobian.like
    first = _seeding.sample(_seeding.gaussian, 0, "krylov", (), (1, jacobian.width), like)
    basis, small = (
        like.new_zeros((*batch, size + 1, jacobian.width)),
        like.new_zeros((*batch, size, size + 1)),
    )
    basis[..., :1, :] = normalize(first, dim=-1)
    for k in range(size):
        image, known = jacobian.matvec(basis[..., k : k + 1, :], 1), basis[..., : k + 1, :]
        whole = image.norm(dim=-1, keepdim=True)
        for _ in range(2):  # the second pass removes what rounding left
            shares = image @ known.mT
            image = image - shares @ known
            small[..., k : k + 1, : k + 1] += shares
        rest = image.norm(dim=-1, keepdim=True)
        small[..., k : k + 1, k + 1 : k + 2] = rest
        basis[..., k + 1 : k + 2, :] = torch.where(
            rest > 100 * torch.finfo(rest.dtype).eps * whole, image / rest, 0
        )
    return small[..., :size]
