"""A sparse J. A batch is one block-diagonal matrix, so its networks may have different numbers of synapses."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import scipy
import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.iterative import solve_by_products
from hebbtorch.couplings.products import estimate_norm, scale_columns
from hebbtorch.couplings.wiring import Synapses, Wiring

if TYPE_CHECKING:
    from hebbtorch.kernels.packed import Operator


class SparseCoupling(Coupling):
    """J as a list of synapses. `shape` is that of the dense J, (*nets, N, N)."""

    prefers_products = True

    def __init__(self, synapses: Synapses, shape: torch.Size) -> None:
        self.synapses, self.nets, self.width = synapses, shape[:-2], shape[-1]

    def __call__(self, rates: Tensor) -> Tensor:
        return self.apply_to_each(rates[..., None, :])[..., 0, :]

    def apply_to_each(self, vectors: Tensor) -> Tensor:
        """Make all vectors that share a network the columns of one sparse product."""
        if vectors.shape[:-1] == (*self.nets, 1):
            return self.synapses.matmul(vectors.reshape(-1, 1)).view(vectors.shape)
        batch = _checks.broadcast("state", vectors.shape[:-2], self.nets)
        leading_axes = [*(axis - len(self.nets) - 2 for axis, size in enumerate(self.nets) if size > 1), -1]
        columns = vectors.expand(*batch, -1, -1).movedim(leading_axes, list(range(len(leading_axes))))
        product = self.synapses.matmul(columns.reshape(self.synapses.wiring.size, -1))
        return product.reshape(columns.shape).movedim(list(range(len(leading_axes))), leading_axes)

    def matrix(self) -> Tensor:
        wiring = self.synapses.wiring
        values = self.synapses.values
        shape = (*self.nets, self.width, self.width)
        _memory.require("Dense J", shape, values, "Keep it sparse, as in net.weight.")
        places = wiring.rows().long() * self.width + wiring.columns % self.width
        return values.new_zeros(math.prod(shape)).index_add_(0, places, values).view(shape)

    def to_scipy_csr(self) -> Any:
        parts = (self.synapses.values, self.synapses.wiring.columns, self.synapses.wiring.starts)
        return scipy.sparse.csr_array(
            tuple(each.numpy(force=True) for each in parts), (self.width, self.width)
        )

    def reduced(self, gains: Tensor | None) -> Tensor:
        return scale_columns(self.matrix(), gains)

    def transposed(self) -> Coupling:
        wiring, order = self.synapses.wiring.transposed
        return SparseCoupling(
            Synapses(wiring, self.synapses.values[order]), torch.Size([*self.nets, self.width, self.width])
        )

    def norm(self) -> Tensor:
        return estimate_norm(self, self.transposed(), self.width, self.synapses.values)

    def repays_compiling(self, work: Workload) -> bool:
        return work.repays_compiling(len(self.synapses.values), 1, rearranges=True)

    def packed(self) -> "Operator":
        from hebbtorch.couplings.compiled import pack_synapses

        return pack_synapses(self.synapses, self.width)

    def tensors(self) -> list[Tensor]:
        return [self.synapses.values]

    def with_tensors(self, tensors: Sequence[Tensor]) -> Coupling:
        return SparseCoupling(
            Synapses(self.synapses.wiring, *tensors), torch.Size([*self.nets, self.width, self.width])
        )

    def gradients(self, left: Tensor, right: Tensor, written: Tensor, read: Tensor) -> list[Tensor]:
        return [self.synapses.wiring.outer(left.mT.flatten(0, 1), right.mT.flatten(0, 1))]

    def network(self, index: int) -> Coupling:
        return SparseCoupling(self._networks[index], torch.Size([self.width, self.width]))

    @functools.cached_property
    def _networks(self) -> list[Synapses]:
        """The synapses of each network, cut out of the block-diagonal matrix."""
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
        return solve_by_products(self, gains, b)
