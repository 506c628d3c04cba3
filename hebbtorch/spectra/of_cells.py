"""The Jacobian A + B J C of any cell on any coupling, and its reduction to V·P coordinates."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.cells.linearization import Blocks, apply_blocks
from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.products import select
from hebbtorch.spectra.jacobian import MAX_DIRECT_SIZE, Jacobian, Omitted, WholeJacobian, shifted


class CellJacobian(WholeJacobian):
    """The Jacobian A + B J C, from the cell's `blocks` and the `coupling` J of so many `neurons`."""

    def __init__(self, blocks: Blocks, coupling: Coupling, neurons: int, batch: torch.Size) -> None:
        self.blocks, self.coupling, self.neurons, self.batch = blocks, coupling, neurons, batch
        self.variables, self.like = blocks.input.shape[-2], blocks.state
        self.is_sparse = coupling.prefers_products
        self.width, self.rank = self.variables * neurons, coupling.width
        self.prefers_products = self.is_sparse or self.width > MAX_DIRECT_SIZE

    def _state_blocks(self, shift: float) -> Tensor:
        """Return A + shift for each neuron."""
        return (
            shifted(self.blocks.state.movedim(-1, -3), shift).movedim(-3, -1) if shift else self.blocks.state
        )

    def matvec(self, vectors: Tensor, shift: float = 0) -> Tensor:
        x, blocks = vectors.unflatten(-1, (self.variables, self.neurons)), self.blocks
        fields = self.coupling.apply_to_each((blocks.output[..., None, :, :] * x).sum(-2))
        own = apply_blocks(self._state_blocks(shift)[..., None, :, :, :], x)
        return torch.addcmul(own, blocks.input[..., None, :, :], fields[..., None, :]).flatten(-2)

    def _matrix(self, shift: float) -> Tensor:
        """Write out D + shift. It is built with four axes: the row's variable and neuron, and then the column's."""
        blocks, weight = self.blocks, self.coupling.matrix()[..., None, :, None, :]
        rows = blocks.input.expand(*self.batch, self.variables, self.neurons)[..., None, None]
        matrix = rows * weight * blocks.output[..., None, None, :, :]
        matrix.diagonal(dim1=-3, dim2=-1).add_(self._state_blocks(shift))
        return matrix.reshape(*self.batch, self.width, self.width)

    def solve(self, b: Tensor) -> Tensor:
        """Solve −D x = b by eliminating the cell's variables, which leaves a system of size N.

        The field's change u solves (1 − J diag(χ)) u = J C (−A)⁻¹ b, and then x = (−A)⁻¹ (b + B u).
        """
        blocks, right = self.blocks, b.unflatten(-1, (self.variables, self.neurons))
        resolvent = blocks.resolvent()
        if not _checks.all_finite(resolvent):
            # A is singular, as in a perfect integrator. With a slight leak added, Newton's method still converges.
            resolvent = resolvent.where(
                resolvent.isfinite(), blocks.resolvent(torch.finfo(b.dtype).eps ** (1 / 3))
            )
        gains = blocks.transfer(resolvent).expand(*self.batch, self.neurons)
        direct = self.coupling((blocks.output * apply_blocks(resolvent, right)).sum(-2))
        fields = self.coupling.solve(gains, direct)
        return apply_blocks(resolvent, torch.addcmul(right, blocks.input, fields[..., None, :])).flatten(-2)

    def transposed(self) -> "CellJacobian":
        return CellJacobian(self.blocks.transposed(), self.coupling.transposed(), self.neurons, self.batch)

    def member(self, index: int) -> "CellJacobian":
        state, input, output = (
            _of_member(block, axes, self.batch, index)
            for block, axes in zip(self.blocks[:3], (3, 2, 2), strict=True)
        )
        blocks = self.blocks._replace(state=state, input=input, output=output)
        return CellJacobian(blocks, self.coupling.member(self.batch, index), self.neurons, torch.Size())

    def to_scipy_csr(self) -> Any:
        blocks, own = self.blocks, self._state_blocks(1)

        def sides(row: int, column: int) -> tuple[Tensor, Tensor] | None:
            return (
                (blocks.input[row], blocks.output[column])
                if row in blocks.driven and column in blocks.sent
                else None
            )

        return _to_scipy_csr(self.coupling, own, sides)

    def bulk_eigenvalues(self) -> Tensor | None:
        if self.rank >= self.neurons or not _checks.all_finite(self.blocks.state):
            return None
        own = torch.linalg.eigvals(self._state_blocks(1).detach().movedim(-1, -3))
        return own.expand(*self.batch, self.neurons, -1).flatten(-2)

    @property
    def shares_state(self) -> bool:
        """Whether all neurons have the same A."""
        return self.blocks.state.shape[-1] == 1

    @property
    def has_one_input_direction(self) -> bool:
        """Whether the neurons' B differ by a factor at most."""
        return self.blocks.input.shape[-1] == 1 or len(self.blocks.driven) == 1

    def reduced(self) -> Jacobian:
        blocks = self.blocks
        has_one_output_direction = blocks.output.shape[-1] == 1 or len(blocks.sent) == 1
        if not (self.shares_state and (self.has_one_input_direction or has_one_output_direction)):
            return self
        gains = {
            (row, column): blocks.input[..., row, :] * blocks.output[..., column, :]
            for row, column in itertools.product(blocks.driven, blocks.sent)
        }
        return ReducedJacobian(blocks.state[..., 0], gains, self.coupling, self.neurons, self.batch)


class ReducedJacobian(Jacobian):
    """A + B J C in the coupling's coordinates, for neurons that share A, and whose B or C are all parallel.

    If the B are parallel, each variable moves within the span of J's factor post. If the C are, each variable's
    overlaps with pre obey closed equations. Either way, the block from variable w to variable v is
    A[v, w] + J diag(B[v] C[w]). `block` is A, and `gains` maps each pair (v, w) to the product B[v] C[w].
    """

    def __init__(
        self,
        block: Float[Tensor, "*batch variable variable"],
        gains: Mapping[tuple[int, int], Tensor],
        coupling: Coupling,
        neurons: int,
        batch: torch.Size,
    ) -> None:
        self.like = self.block = block
        self.gains, self.coupling, self.neurons, self.batch = gains, coupling, neurons, batch
        self.variables, self.is_sparse = block.shape[-1], coupling.prefers_products
        self.width = self.variables * coupling.width
        self.omitted = Omitted(block, neurons - coupling.width) if coupling.width < neurons else None
        # With one variable the matrix is no larger than the coupling's own.
        self.prefers_products = self.is_sparse or (self.variables > 1 and self.width > MAX_DIRECT_SIZE)

    def _by_neuron(self, gains: Tensor) -> Tensor:
        return (
            gains if gains.shape == (*self.batch, self.neurons) else gains.expand(*self.batch, self.neurons)
        )

    def matvec(self, vectors: Tensor, shift: float = 0) -> Tensor:
        block = shifted(self.block, shift)
        if self.variables == 1:
            return torch.addcmul(
                self.coupling.jvp(vectors, self._by_neuron(self.gains[0, 0])), block, vectors
            )
        x = vectors.unflatten(-1, (self.variables, -1))
        total = apply_blocks(block[..., None, :, :, None], x)
        for (row, column), gains in self.gains.items():
            total[..., row, :] += self.coupling.jvp(x[..., column, :], self._by_neuron(gains))
        return total.flatten(-2)

    def _matrix(self, shift: float) -> Tensor:
        coupling, count = self.coupling, self.variables
        matrix = self.like.new_zeros((*self.batch, count, coupling.width, count, coupling.width))
        for (row, column), gains in self.gains.items():
            # Without gains a coupling may know its reduced matrix exactly, as that of the projection rule does.
            is_shared = gains.shape[-1] == 1
            part = (
                gains[..., None] * coupling.reduced(None)
                if is_shared
                else coupling.reduced(self._by_neuron(gains))
            )
            matrix[..., row, :, column, :] = part
        matrix.diagonal(dim1=-3, dim2=-1).add_(shifted(self.block, shift)[..., None])
        return matrix.view(*self.batch, self.width, self.width)

    def to_scipy_csr(self) -> Any:
        def sides(row: int, column: int) -> tuple[Tensor, Tensor] | None:
            return (self.like.new_ones(1), self.gains[row, column]) if (row, column) in self.gains else None

        return _to_scipy_csr(self.coupling, shifted(self.block, 1)[..., None], sides)

    def member(self, index: int) -> "ReducedJacobian":
        block, coupling = (
            _of_member(self.block, 2, self.batch, index),
            self.coupling.member(self.batch, index),
        )
        gains = {pair: _of_member(each, 1, self.batch, index) for pair, each in self.gains.items()}
        return ReducedJacobian(block, gains, coupling, self.neurons, torch.Size())


def _to_scipy_csr(
    coupling: Coupling,
    own: Float[Tensor, "variable variable neuron"],
    sides: Callable[[int, int], tuple[Tensor, Tensor] | None],
) -> Any:
    """Assemble a SciPy CSR matrix with a block for each pair of variables.

    Each block is diag(own) + diag(left) J diag(right). `sides` gives left and right, or None where J does not enter.
    """
    weight, count = coupling.to_scipy_csr(), len(own)
    if weight is None:
        return None

    def diagonal(values: Tensor) -> Any:
        return scipy.sparse.diags_array(values.expand(coupling.width).numpy(force=True), format="csr")

    def part(row: int, column: int) -> Any:
        pair = sides(row, column)
        return diagonal(own[row, column]) + (
            0 if pair is None else diagonal(pair[0]) @ weight @ diagonal(pair[1])
        )

    if count == 1:
        return part(0, 0)
    parts = [[part(row, column) for column in range(count)] for row in range(count)]
    return scipy.sparse.block_array(parts, format="csr")


def _of_member(values: Tensor, axes: int, batch: torch.Size, index: int) -> Tensor:
    """Select one member of `values`, which has batch axes that broadcast to `batch` and then so many other `axes`."""
    return select(values.expand(*batch, *values.shape[-axes:]), batch, index)
