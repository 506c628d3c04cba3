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

_CELL_COST = 16  # of one variable of one neuron, in multiplications
_SECOND_CACHE = 2**18  # bytes; a larger matrix is worth sharing among more vectors
_FEW_VECTORS, _MANY_VECTORS = 6, 24
_LARGE_TASK = 2**21  # multiplications in one evaluation of a group, beside which threads meet in no time
_REMEMBERED = 16  # layouts, since training asks for the same ones at every step


@functools.lru_cache(_REMEMBERED)
def _offsets(batch: tuple[int, ...], strides: tuple[int, ...]) -> np.ndarray:
    """Where each member's row starts, in a tensor of shape (*batch, anything) with those strides."""
    starts = np.zeros(batch, np.int64)
    for index, stride in zip(np.indices(batch, sparse=True), strides, strict=False):
        starts += index * stride
    return starts.ravel()


@functools.lru_cache(_REMEMBERED)
def _groups(nets: tuple[int, ...], batch: tuple[int, ...], pieces: int) -> tuple[Tensor, Tensor]:
    """`Loop.groups` and `Loop.order`, with each network's members in so many `pieces`."""
    networks = np.arange(math.prod(nets))
    owners = np.broadcast_to(networks.reshape(nets), batch).ravel()
    edges = np.arange(pieces + 1) * (len(owners) // len(networks)) // pieces
    groups = np.broadcast_arrays(
        networks[:, None], networks[:, None] * edges[-1] + edges[:-1], np.diff(edges)
    )
    return torch.from_numpy(np.stack(groups, -1).astype(np.int64)), torch.from_numpy(
        owners.argsort(kind="stable").astype(np.int64)
    )


def _by_member(values: Tensor, leading: int, batch: Sequence[int], neurons: int) -> Tensor:
    """With the axes (*leading, *batch, neuron), and neighbouring neurons side by side or the same. It is a view where it can be."""
    values = values.detach()
    values = values[(slice(None),) * leading + (None,) * (leading + len(batch) + 1 - values.ndim)]
    values = values if values.shape[-1] == 1 or values.stride(-1) < 2 else values.contiguous()
    return values.expand(*values.shape[:leading], *batch, neurons)


def source(rows: Float[Tensor, "row ..."], batch: Sequence[int], neurons: int) -> Source:
    """For rows that each broadcast to (*batch, N)."""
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
    """`kind` names the cell's functions for vectors, if there are any, and `gradients` are the rows that the adjoint adds to."""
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
    table = np.array([[*row, *[0] * (len(rows) - len(row))] for row in rows], float)
    return Method(stages=len(rows), rows=table, nodes=np.array(nodes, float))


class TimeLoop:
    """A `Loop` with its memory, for the members of `batch`, to which the networks `nets` broadcast.

    Args:
        between_meetings: About how many evaluations the groups can take before they must wait for each other.
        patterns: How many the records project on.

    Attributes:
        slots: (member, slot, coordinate), without the padding.
        cost: Of one evaluation of all members, in multiplications.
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
        between_meetings: int = 64,
        input: Input | None = None,
        pattern_coordinates: PatternCoordinates | None = None,
        tangents: Tangents | None = None,
        patterns: int = 0,
    ) -> None:
        self.dtype, self.members, size = dtype, math.prod(batch), equations.variables * equations.neurons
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

        each = (operator.size + _CELL_COST * size) * (1 + vectors)
        self.cost = self.members * each
        largest = self._form_groups(operator, nets, batch, each, between_meetings)
        loop.vectors = largest * (1 + loop.carried) + (vectors * equations.variables if is_reduced else 0)
        self._allocate(
            loop.width + vectors * vector_width, len(method.held("nodes")), max(equations.rank, patterns)
        )

    def _form_groups(
        self, operator: Operator, nets: Sequence[int], batch: Sequence[int], cost: int, between_meetings: int
    ) -> int:
        """Returns the size of the largest. No result depends on the groups, so they may follow the number of threads."""
        loop, count = self.loop, math.prod(nets)
        states, most = (
            self.members // count,
            _MANY_VECTORS if operator.shared_bytes > _SECOND_CACHE else _FEW_VECTORS,
        )
        pieces = count_blocks(states, max(1, most // (1 + loop.carried)) if operator.shared_bytes else 1)

        across, within = threads.team(self.cost * between_meetings), threads.team(cost * states / pieces)
        has_stretches = count_blocks(loop.held("equations").neurons, loop.stretch) >= 2 * within.count > 2
        is_large = cost * states / pieces >= _LARGE_TASK and count * pieces < 4 * within.count
        if self.members == 1 or (has_stretches and (is_large or self.members < within.count)):
            loop.across, loop.within = threads.ALONE, within
        else:
            loop.across, loop.within = across, threads.ALONE
            even = across.count // math.gcd(count, across.count)
            pieces = min(states, count_blocks(pieces, even) * even)
        loop.group_count, (loop.groups, loop.order) = (
            count * pieces,
            _groups(tuple(nets), tuple(batch), pieces),
        )
        return count_blocks(states, pieces)

    def _allocate(self, coordinates: int, derivatives: int, patterns: int) -> None:
        """What a product may read beyond the last neuron, and what a sum may beyond the last coordinate, stays zero."""
        loop, neurons = self.loop, self.loop.held("equations").neurons
        loop.point, loop.spare, loop.kept = range(STATE + 1 + derivatives, STATE + 4 + derivatives)
        loop.slots = slots = self.new_zeros(self.members, loop.kept + 1, padded(coordinates))
        self.slots, (loop.member_step, loop.slot_step, _) = slots[..., :coordinates], slots.stride()
        self.alive = np.ones(self.members, bool)
        loop.alive, loop.row_step, loop.rank_step = self.alive, padded(neurons), padded(patterns)
        rows = 3 if loop.held("equations").background else 2
        loop.workspace_step = loop.vectors * (
            rows * loop.row_step + (2 + count_blocks(neurons, loop.stretch)) * loop.rank_step
        )
        teams = min(loop.held("across").count, loop.group_count)
        loop.workspace, loop.scratch_step = (
            self.new_zeros(teams, loop.workspace_step),
            scratch_size(loop.vectors, patterns),
        )
        self.threads = teams * loop.held("within").count
        loop.scratch = slots.new_empty((self.threads, loop.scratch_step))

    def new_zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device="cpu")

    def run(self, function: str, **parts: Structure | None) -> None:
        """Call one of the loops. The `parts` are fields of the `Loop` for this call, after which it lets go of them."""
        before = {name: self.loop.held(name) for name in parts}
        try:
            for name, part in parts.items():
                setattr(self.loop, name, part)
            threads.launch(function, self.dtype, self.loop)
        finally:
            for name, part in before.items():
                setattr(self.loop, name, part)
