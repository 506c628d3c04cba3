"""SciPy's iterative methods on torch functions of one vector. The products run on the device, and the rest on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch._threads import serial_blas
from hebbtorch.couplings.base import Coupling

_RESTART, _RESTARTS = 60, 5  # GMRES's iterations between two restarts, and its most restarts
_NUMPY = {torch.float64: np.float64, torch.complex64: np.complex64, torch.complex128: np.complex128}

Product = Callable[[Tensor], Tensor]


def linear_operator(product: Product, size: int, like: Tensor) -> Any:
    """Wrap `product` as a SciPy `LinearOperator` on vectors of that `size`, with the dtype of `like`."""

    @torch.no_grad()
    def on_arrays(vector: np.ndarray) -> np.ndarray:
        return product(torch.from_numpy(vector).to(like).reshape(size)).numpy(force=True)

    dtype = _NUMPY.get(like.dtype, np.float32)
    return scipy.sparse.linalg.LinearOperator((size, size), on_arrays, dtype=dtype)


def gmres(product: Product, b: Tensor) -> Tensor:
    """Solve product(x) = b. If the spectrum surrounds zero, GMRES stalls and returns its best attempt."""
    options = {"rtol": 10 * torch.finfo(b.dtype).eps, "restart": _RESTART, "maxiter": _RESTARTS}
    with np.errstate(all="ignore"), serial_blas():
        x, _ = scipy.sparse.linalg.gmres(linear_operator(product, len(b), b), b.numpy(force=True), **options)
    return torch.from_numpy(x).to(b)


def solve_by_products(coupling: Coupling, gains: Tensor, b: Tensor) -> Tensor:
    """`Coupling.solve` by GMRES, for one member after another."""
    gains, b = torch.broadcast_tensors(gains, b, b.new_empty((*coupling.nets, 1)))[:2]

    def solve_member(index: int, own_gains: Tensor, own_b: Tensor) -> Tensor:
        member = coupling.member(b.shape[:-1], index)
        return gmres(lambda x: x - member(own_gains * x), own_b)

    rows = zip(gains.reshape(-1, coupling.width), b.reshape(-1, coupling.width), strict=True)
    return torch.stack([solve_member(index, *row) for index, row in enumerate(rows)]).view(b.shape)
