"""The memory of the time loop, and how its members and neurons are shared among threads."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.kernels import cache, threads
from hebbtorch.kernels.layout import count_blocks, padded
from hebbtorch.kernels.packed import Operator, scratch_size
from hebbtorch.kernels.structures import (
    STATE,
    Equations,
    Input,
    Loop,
    Method,
    PatternCoordinates,
    Source,
    Structure,
    Tangents,
)
from hebbtorch.kernels.traced import TracedCell

_CELL_COST = 16  # the time that one variable of one neuron takes, in multiplications
_L2_CACHE = 2**18  # bytes in the L2 cache; a larger matrix is worth reading once for more vectors
_FEW_VECTORS, _MANY_VECTORS = 6, 24  # the most vectors in a group, for a smaller and a larger matrix
_LARGE_TASK = 2**21  # multiplications in one evaluation of a group, at which synchronising costs little
_REMEMBERED = 16  # cached layouts; training asks for the same ones at every step


@functools.lru_cache(_REMEMBERED)
def _offsets(batch: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    """Where each member's row starts, in a tensor of shape (*batch, anything) with those strides."""
    starts = np.zeros(batch, np.int64)
    for index, stride in zip(np.indices(batch, sparse=True), strides, strict=False):
        starts += index * stride
    return starts.ravel()


@functools.lru_cache(_REMEMBERED)
def _groups(nets: tuple[int, ...], batch: tuple[int, ...], pieces: int) -> tuple[Tensor, Tensor]:
    """Build `Loop.groups` and `Loop.order`, with each network's members split into `pieces` groups."""
    networks = np.arange(math.prod(nets))
    owners = np.broadcast_to(networks.reshape(nets), batch).ravel()
    edges = np.arange(pieces + 1) * (len(owners) // len(networks)) // pieces
    groups = np.broadcast_arrays(
        networks[:, None], networks[:, None] * edges[-1] + edges[:-1], np.diff(edges)
    )
    table = np.stack(groups, -1).astype(np.int64)
    order = owners.argsort(kind="stable").astype(np.int64)
    return torch.from_numpy(table), torch.from_numpy(order)


def _by_member(values: Tensor, leading: int, batch: Sequence[int], neurons: int) -> Tensor:
    """Broadcast `values` to (*leading axes, *batch, neuron), with a stride of 0 or 1 between neurons.

    The result is a view if that is possible.
    """
    values = values.detach()
    values = values[(slice(None),) * leading + (None,) * (leading + len(batch) + 1 - values.ndim)]
    values = values if values.shape[-1] == 1 or values.stride(-1) < 2 else values.contiguous()
    return values.expand(*values.shape[:leading], *batch, neurons)


def source(rows: Float[Tensor, "row ..."], batch: Sequence[int], neurons: int) -> Source:
    """Describe `rows`, which each broadcast to (*batch, N), for the compiled code."""
    rows = _by_member(rows, 1, batch, neurons)
    return Source(
        values=rows,
        offsets=_offsets(tuple(batch), rows.stride()[1:]),
        row_step=rows.stride(0),
        neuron_step=rows.stride(-1),
    )


def equations(
    cell: TracedCell,
    operator: Operator,
    batch: Sequence[int],
    kind: str | None = None,
    gradients: Sequence[Tensor] = (),
) -> Equations:
    """Describe a cell and J for the compiled code.

    `kind` names the cell's functions for tangent or adjoint vectors, as in `TracedCell.compiled`. `gradients`
    are the arrays to which the adjoint adds the gradients of the cell's constants.
    """
    like, neurons = cell.like, cell.like.shape[-1]
    numbers = like.new_tensor([0.0 if isinstance(each, Tensor) else each for each in cell.constants])
    rows = {
        place: _by_member(each.to(like.dtype).contiguous(), 0, batch, neurons)
        for place, each in enumerate([*cell.constants, *gradients])
        if isinstance(each, Tensor)
    }
    addresses = np.empty((math.prod(batch), len(cell.constants) + len(gradients)), np.int64)
    addresses[:] = numbers.data_ptr() + like.itemsize * np.arange(addresses.shape[1])
    for place, each in rows.items():
        addresses[:, place] = each.data_ptr() + like.itemsize * _offsets(tuple(batch), each.stride())
    found = Equations(
        **cell.compiled("values"),
        **(cell.compiled(kind) if kind else {}),
        neurons=neurons,
        variables=len(cell.variables),
        constants=addresses,
        constants_step=addresses.shape[1],
        rank=operator.rank,
        pre=operator.pre,
        mixing=operator.mixing,
        post=operator.post,
        background=operator.background,
        background_step=int(not operator.shares_background),
    )
    found.keep(numbers, rows)
    return found


def method(rows: Sequence[Sequence[float]], nodes: Sequence[float]) -> Method:
    """Describe a Runge–Kutta tableau for the compiled code, with its rows padded to a square."""
    table = np.array([[*row, *[0] * (len(rows) - len(row))] for row in rows], float)
    return Method(stages=len(rows), rows=table, nodes=np.array(nodes, float))


class TimeLoop:
    """A `Loop` structure with its memory, for the members of `batch`, to which the networks `nets` broadcast.

    Args:
        between_syncs: About how many evaluations the groups can take before their threads must
            synchronise.
        patterns: The number of patterns on which the records project.

    Attributes:
        slots: The members' state-sized arrays, (member, slot, coordinate), without their padding.
        cost: The multiplications in one evaluation of all members.
        threads: How many threads the loop keeps busy.
    """

    def __init__(
        self,
        equations: Equations,
        operator: Operator,
        method: Method,
        nets: Sequence[int],
        batch: Sequence[int],
        dtype: torch.dtype,
        *,
        between_syncs: int = 64,
        input: Input | None = None,
        pattern_coordinates: PatternCoordinates | None = None,
        tangents: Tangents | None = None,
        patterns: int = 0,
    ) -> None:
        self.dtype = dtype
        self.members = math.prod(batch)
        size = equations.variables * equations.neurons
        self.loop = loop = Loop(
            equations=equations,
            method=method,
            input=input,
            pattern_coordinates=pattern_coordinates,
            tangents=tangents,
            members=self.members,
            width=size if pattern_coordinates is None else 2 * equations.rank + 1,
            bound=torch.finfo(dtype).max ** 0.4,
            stretch=operator.stretch,
            evaluate=cache.address(
                "network.in_neurons" if pattern_coordinates is None else "network.in_patterns", dtype
            ),
        )
        vectors, vector_width = (0, 0) if tangents is None else (tangents.count, tangents.width)
        is_reduced = tangents is not None and bool(tangents.block)
        if is_reduced:
            loop.evaluate_tangents = cache.address("tangents.reduced", dtype)
        loop.carried = 0 if is_reduced else vectors

        member_cost = (operator.size + _CELL_COST * size) * (1 + vectors)
        self.cost = self.members * member_cost
        largest = self._form_groups(operator, nets, batch, member_cost, between_syncs)
        loop.vectors = largest * (1 + loop.carried) + (vectors * equations.variables if is_reduced else 0)
        self._allocate(
            loop.width + vectors * vector_width, len(method.held("nodes")), max(equations.rank, patterns)
        )

    def _form_groups(
        self, operator: Operator, nets: Sequence[int], batch: Sequence[int], cost: int, between_syncs: int
    ) -> int:
        """Split the members into groups, choose how threads divide the work, and return the largest size.

        `cost` is that of one member's evaluation. No result depends on the groups, so they may follow the
        number of threads.
        """
        loop, count = self.loop, math.prod(nets)
        states = self.members // count
        most = _MANY_VECTORS if operator.shared_bytes > _L2_CACHE else _FEW_VECTORS
        pieces = count_blocks(states, max(1, most // (1 + loop.carried)) if operator.shared_bytes else 1)

        across = threads.team(self.cost * between_syncs)
        within = threads.team(cost * states / pieces)
        has_stretches = count_blocks(loop.held("equations").neurons, loop.stretch) >= 2 * within.count > 2
        is_large = cost * states / pieces >= _LARGE_TASK and count * pieces < 4 * within.count
        if self.members == 1 or (has_stretches and (is_large or self.members < within.count)):
            loop.across, loop.within = threads.ALONE, within
        else:
            loop.across, loop.within = across, threads.ALONE
            # Round up, so that every thread gets the same number of groups.
            even = across.count // math.gcd(count, across.count)
            pieces = min(states, count_blocks(pieces, even) * even)
        loop.group_count = count * pieces
        loop.groups, loop.order = _groups(tuple(nets), tuple(batch), pieces)
        return count_blocks(states, pieces)

    def _allocate(self, coordinates: int, derivatives: int, patterns: int) -> None:
        """Allocate the slots and the workspace. Their padding is zero, since kernels read whole blocks."""
        loop, neurons = self.loop, self.loop.held("equations").neurons
        loop.point, loop.spare, loop.kept = range(STATE + 1 + derivatives, STATE + 4 + derivatives)
        loop.slots = slots = self.new_zeros(self.members, loop.kept + 1, padded(coordinates))
        self.slots = slots[..., :coordinates]
        loop.member_step, loop.slot_step, _ = slots.stride()
        self.alive = np.ones(self.members, bool)
        loop.alive = self.alive
        loop.row_step = padded(neurons)
        loop.rank_step = padded(patterns)
        rows = 3 if loop.held("equations").background else 2
        loop.workspace_step = loop.vectors * (
            rows * loop.row_step + (2 + count_blocks(neurons, loop.stretch)) * loop.rank_step
        )
        teams = min(loop.held("across").count, loop.group_count)
        loop.workspace = self.new_zeros(teams, loop.workspace_step)
        loop.scratch_step = scratch_size(loop.vectors, patterns)
        self.threads = teams * loop.held("within").count
        loop.scratch = slots.new_empty((self.threads, loop.scratch_step))

    def new_zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device="cpu")

    def run(self, function: str, **parts: Structure | None) -> None:
        """Call a function in `loops`, with the fields `parts` of the `Loop` set for this call alone."""
        before = {name: self.loop.held(name) for name in parts}
        try:
            for name, part in parts.items():
                setattr(self.loop, name, part)
            threads.launch(function, self.dtype, self.loop)
        finally:
            for name, part in before.items():
                setattr(self.loop, name, part)
