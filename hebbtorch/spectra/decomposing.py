"""All eigenvalues of a matrix, in the order in which every call gives them."""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch.spectra.jacobian import Jacobian


def all_eigenvalues(jacobian: Jacobian) -> Complex[Tensor, "*batch width"]:
    """Of 1 + D in the Jacobian's own coordinates, by falling real part."""
    return falling(decompose(torch.linalg.eigvals, jacobian.matrix(1)))


def decompose(routine: Callable[[Tensor], Any], matrix: Tensor) -> Any:
    """LAPACK's real QR iteration can cycle on a nearly cyclic matrix. The complex one shifts differently."""
    try:
        return routine(matrix)
    except torch.linalg.LinAlgError:
        return routine(matrix.to(matrix.dtype.to_complex()))


def falling_order(values: Tensor) -> Tensor:
    return values.real.argsort(dim=-1, descending=True, stable=True)


def falling(values: Tensor) -> Tensor:
    return values.gather(-1, falling_order(values))
