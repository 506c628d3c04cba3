"""The sparsity pattern of J, and two differentiable products over it: J x, and an outer product.

Each product's derivative is given by the other, so gradients cost time and memory in proportion to the
synapses. Torch's own derivative of a sparse product sorts them all at each call, or forms an N × N matrix.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import torch
from jaxtyping import Float, Int
from torch import Tensor


def index_dtype(largest: int) -> torch.dtype:
    return torch.int32 if largest < 2**31 else torch.int64


class Wiring:
    """The sparsity pattern of a square matrix, in compressed sparse row (CSR) form.

    Row i has the synapses from `starts[i]` up to `starts[i + 1]`, in order of increasing column.
    """

    def __init__(self, starts: Int[Tensor, " row+1"], columns: Int[Tensor, " synapse"]) -> None:
        self.starts, self.columns, self.size = starts, columns, len(starts) - 1

    def rows(self) -> Int[Tensor, " synapse"]:
        """The row of each synapse."""
        return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    def matrix(self, values: Tensor) -> Tensor:
        """The sparse tensor with these `values` at the synapses."""
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # torch warns that CSR is in beta
            shape = (self.size, self.size)
            return torch.sparse_csr_tensor(
                self.starts, self.columns, values, shape, device=values.device, check_invariants=False
            )

    @cached_property
    def transposed(self) -> tuple["Wiring", Int[Tensor, " synapse"]]:
        """The wiring of the transpose, and for each of its synapses the index of that synapse here.

        SciPy converts from rows to columns without a sort.
        """
        indptr = self.starts.numpy(force=True)
        indices = self.columns.numpy(force=True)
        places = np.arange(len(indices), dtype=indices.dtype)
        by_column = scipy.sparse.csr_array((places, indices, indptr), (self.size, self.size)).tocsc()
        starts, columns, order = (
            torch.from_numpy(part).to(self.columns)
            for part in (by_column.indptr, by_column.indices, by_column.data)
        )
        return Wiring(starts, columns), order

    def outer(self, left: Float[Tensor, "row k"], right: Float[Tensor, "row k"]) -> Float[Tensor, " synapse"]:
        """Return the entries of left rightᵀ at the synapses."""
        return _Outer.apply(left, right, self)


class Synapses:
    """A wiring with its `values`. It caches its sparse matrices, so it must not outlive one computation."""

    def __init__(self, wiring: Wiring, values: Float[Tensor, " synapse"]) -> None:
        self.wiring, self.values = wiring, values
        self._matrices: dict[bool, Tensor] = {}

    def matmul(self, x: Float[Tensor, "row k"], *, transposed: bool = False) -> Float[Tensor, "row k"]:
        """Return J x, or Jᵀ x if `transposed`."""
        if torch.compiler.is_compiling() and not transposed:  # torch.compile cannot take sparse tensors
            return torch.zeros_like(x).index_add(
                0, self.wiring.rows(), self.values[:, None] * x[self.wiring.columns]
            )
        return _Product.apply(self.values, x, self, transposed)

    def like(self, wiring: Wiring, values: Tensor) -> "Synapses":
        """Return other synapses that use the same kind of product as these."""
        return Synapses(wiring, values)

    def multiply(self, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
        """Compute `matmul` outside autograd. `values` are `self.values`, unwrapped from any `torch.func`."""
        if transposed not in self._matrices:
            wiring, order = self.wiring.transposed if transposed else (self.wiring, slice(None))
            self._matrices[transposed] = wiring.matrix(values.detach()[order])
        matrix = self._matrices[transposed]
        return (matrix @ x[:, 0].contiguous())[:, None] if x.shape[1] == 1 else matrix @ x.contiguous()


class _Product(torch.autograd.Function):
    """The product J x, differentiable in both the synapses' values and x."""

    @staticmethod
    def forward(values: Tensor, x: Tensor, synapses: Synapses, transposed: bool) -> Tensor:
        return synapses.multiply(values, x, transposed)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, x, context.synapses, context.transposed = inputs
        context.save_for_backward(values, x if context.needs_input_grad[0] else None)
        context.save_for_forward(values, x)
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        (values, x), synapses, transposed = context.saved_tensors, context.synapses, context.transposed
        to_values = to_x = None
        if gradient is not None and context.needs_input_grad[0]:
            to_values = synapses.wiring.outer(*((x, gradient) if transposed else (gradient, x)))
        if gradient is not None and context.needs_input_grad[1]:
            to_x = _Product.apply(values, gradient, synapses, not transposed)
        return to_values, to_x, None, None

    @staticmethod
    def jvp(context: Any, of_values: Tensor | None, of_x: Tensor | None, *_: None) -> Tensor:
        (values, x), synapses, transposed = context.saved_tensors, context.synapses, context.transposed
        change = torch.zeros_like(x) if of_x is None else _Product.apply(values, of_x, synapses, transposed)
        if of_values is None:
            return change
        return change + Synapses(synapses.wiring, of_values).matmul(x, transposed=transposed)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], values: Tensor, x: Tensor, synapses: Synapses, transposed: bool
    ) -> tuple[Tensor, int]:
        if axes[0] is None:
            x = x.movedim(axes[1], 1)
            return _Product.apply(values, x.flatten(1), synapses, transposed).view(x.shape), 1
        pairs = _members(info.batch_size, axes, values, x)
        return torch.stack(
            [Synapses(synapses.wiring, own).matmul(y, transposed=transposed) for own, y in pairs]
        ), 0


class _Outer(torch.autograd.Function):
    """The entries of left rightᵀ at the synapses, differentiable in both factors."""

    @staticmethod
    def forward(left: Tensor, right: Tensor, wiring: Wiring) -> Tensor:
        sums = wiring.matrix(left.new_zeros(len(wiring.columns)))
        return (
            torch.sparse.sampled_addmm(sums, left.contiguous(), right.contiguous().mT, beta=0, out=sums)
            .values()
            .clone()
        )

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *factors, context.wiring = inputs
        context.save_for_backward(*factors)
        context.save_for_forward(*factors)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        left, right = context.saved_tensors
        synapses = Synapses(context.wiring, gradient.contiguous())
        return synapses.matmul(right), synapses.matmul(left, transposed=True), None

    @staticmethod
    def jvp(context: Any, of_left: Tensor, of_right: Tensor, _: None) -> Tensor:
        left, right = context.saved_tensors
        return context.wiring.outer(of_left, right) + context.wiring.outer(left, of_right)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], left: Tensor, right: Tensor, wiring: Wiring
    ) -> tuple[Tensor, int]:
        return torch.stack([wiring.outer(*pair) for pair in _members(info.batch_size, axes, left, right)]), 0


def _members(count: int, axes: tuple[Any, ...], *arguments: Tensor) -> list[list[Tensor]]:
    """Split the arguments of a `vmap` call into those of each of its `count` members."""
    pairs = list(zip(arguments, axes, strict=False))
    return [
        [each if axis is None else each.select(axis, k).contiguous() for each, axis in pairs]
        for k in range(count)
    ]
