"""Outlying eigenvalues of J diag(φ) from a few products with it."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor
from torch.nn.functional import normalize

from hebbtorch import _seeding
from hebbtorch.couplings.base import Coupling
from hebbtorch.spectra.eigen import decompose


def ritz_values(
    coupling: Coupling, gains: Tensor, size: int, members: Bool[Tensor, "*batch"]
) -> Complex[Tensor, "member size"]:
    """Arnoldi's estimates for those members, on the CPU. They are exact if `size` is the coupling's width."""
    size, batch = min(size, coupling.width), gains.shape[:-1]
    first = _seeding.sample(_seeding.gaussian, 0, "krylov", (), (1, coupling.width), gains)
    basis, small = (
        gains.new_zeros((*batch, size + 1, coupling.width)),
        gains.new_zeros((*batch, size, size + 1)),
    )
    basis[..., :1, :] = normalize(first, dim=-1)
    for k in range(size):
        image, known = coupling.push(basis[..., k : k + 1, :], gains), basis[..., : k + 1, :]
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
    return decompose(torch.linalg.eigvals, small[members][..., :size].nan_to_num(0, 0, 0).cpu().double())
