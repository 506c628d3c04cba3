"""J as its synapses. A batch is one block-diagonal matrix, so its members may differ in their number."""

import functools
import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._threads import serial_blas
from hebbtorch.couplings.base import MOST_DECOMPOSED, Coupling
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.products import largest_stretch
from hebbtorch.couplings.wiring import Synapses, Wiring

_RESTART, _RESTARTS = 60, 5  # of GMRES


class SparseCoupling(Coupling):
    """`shape` is (*nets, N, N)."""

    def __init__(self, synapses: Synapses, shape: torch.Size) -> None:
        self.synapses, self.nets, self.width = synapses, shape[:-2], shape[-1]

    def __call__(self, rates: Tensor) -> Tensor:
        return self._times(rates[..., None, :])[..., 0, :]

    def push(self, vectors: Tensor, gains: Tensor) -> Tensor:
        return self._times(vectors * gains[..., None, :])

    def _times(self, vectors: Tensor) -> Tensor:
        """For (*batch, k, N). All vectors that share a network become columns of one product."""
        if vectors.shape[:-1] == (*self.nets, 1):
            return self.synapses.times(vectors.reshape(-1, 1)).view(vectors.shape)
        batch = _checks.broadcast("state", vectors.shape[:-2], self.nets)
        own = [*(axis - len(self.nets) - 2 for axis, size in enumerate(self.nets) if size > 1), -1]
        columns = vectors.expand(*batch, -1, -1).movedim(own, list(range(len(own))))
        product = self.synapses.times(columns.reshape(self.synapses.wiring.size, -1))
        return product.reshape(columns.shape).movedim(list(range(len(own))), own)

    def matrix(self) -> Tensor:
        wiring, values, shape = (
            self.synapses.wiring,
            self.synapses.values,
            (*self.nets, self.width, self.width),
        )
        _memory.require("Dense J", shape, values, "Keep it sparse, as in net.weight.")
        places = wiring.rows().long() * self.width + wiring.columns % self.width
        return values.new_zeros(math.prod(shape)).index_add_(0, places, values).view(shape)

    def _written_out(self) -> DenseCoupling:
        if self.width > MOST_DECOMPOSED:
            raise _memory.TooLargeError(
                f"This needs all of the spectrum of a sparse J with {self.width:,} neurons, which would take hours. "
                f"Ask eigenvalues for the rightmost with k=, or use at most {MOST_DECOMPOSED:,} neurons."
            )
        return DenseCoupling(self.matrix())

    def reduced(self, gains: Tensor | None) -> Tensor:
        return self._written_out().reduced(gains)

    def transposed(self) -> Coupling:
        wiring, order = self.synapses.wiring.transposed
        return SparseCoupling(
            Synapses(wiring, self.synapses.values[order]), torch.Size([*self.nets, self.width, self.width])
        )

    def norm(self) -> Tensor:
        return largest_stretch(self, self.transposed(), self.width, self.synapses.values)

    def linear_maps(self, gains: Tensor | None) -> list[Any]:
        members = self._members
        if gains is None:
            return [_linear_map(member, member.values.new_ones(self.width)) for member in members]
        batch = _checks.broadcast("gains", gains.shape[:-1], self.nets)
        owners = np.broadcast_to(np.arange(len(members)).reshape(self.nets), batch).ravel()
        rows = gains.detach().expand(*batch, -1).reshape(-1, self.width)
        return [_linear_map(members[owner], row) for owner, row in zip(owners, rows, strict=True)]

    @functools.cached_property
    def _members(self) -> list[Synapses]:
        wiring, n, members = self.synapses.wiring, self.width, []
        if wiring.size == n:
            return [self.synapses]
        for first in range(0, wiring.size, n):
            starts = wiring.starts[first : first + n + 1]
            own = slice(int(starts[0]), int(starts[-1]))
            block = Wiring(starts - starts[0], wiring.columns[own] - first)
            members.append(self.synapses.like(block, self.synapses.values[own]))
        return members

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        """By GMRES, which stalls if the spectrum surrounds 1. It then gives the best that it found."""
        gains, b = torch.broadcast_tensors(gains, b, b.new_empty((*self.nets, 1)))[:2]
        tolerance, solutions = 10 * torch.finfo(b.dtype).eps, []
        for jacobian, row in zip(
            self.linear_maps(gains), b.reshape(-1, self.width).numpy(force=True), strict=True
        ):
            identity = scipy.sparse.linalg.aslinearoperator(
                scipy.sparse.eye_array(self.width, dtype=row.dtype)
            )
            with np.errstate(all="ignore"), serial_blas():
                solutions.append(
                    scipy.sparse.linalg.gmres(
                        identity - jacobian, row, rtol=tolerance, restart=_RESTART, maxiter=_RESTARTS
                    )[0]
                )
        return torch.from_numpy(np.stack(solutions)).to(b).view(b.shape)


def _linear_map(synapses: Synapses, gains: Tensor) -> Any:
    @torch.no_grad()
    def product(vector: np.ndarray) -> np.ndarray:
        return synapses.times(gains[:, None] * torch.from_numpy(vector).to(gains).view(-1, 1)).numpy(
            force=True
        )

    dtype = np.float64 if gains.dtype == torch.float64 else np.float32
    return scipy.sparse.linalg.LinearOperator((len(gains), len(gains)), product, dtype=dtype)
