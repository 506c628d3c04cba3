"""A batch of trajectories of which any few can be run on, so that finished members cost nothing."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.model.members import select_members
from hebbtorch.model.network import Network

_COORDINATES = 32  # random projections keep distances to about 10%
_AT_ONCE = 2**23  # numbers in the recorded states
_TOLERANCE = {torch.float32: 1e-6, torch.float64: 1e-8}


class Part(NamedTuple):
    """What to compute on, for some members: a network, its states and its input. `rows` are theirs in its flattened batch."""

    net: Network
    state: Tensor
    input: Tensor | None
    rows: Tensor

    def pick(self, values: Tensor, first_axis: int = 0) -> Tensor:
        """Their entries of a result whose batch axes begin at that one."""
        flat = values.reshape(
            *values.shape[:first_axis], -1, *values.shape[first_axis + self.state.ndim - 1 :]
        )
        return flat.index_select(first_axis, self.rows)


class Ensemble:
    """`states` has a row for each member. Its past is kept as `sketches`, in a few random coordinates.

    Attributes:
        step: The solver's mean step in the latest stretch, which is also the spacing of the next records.
    """

    def __init__(self, net: Network, state: Tensor, input: Tensor | None) -> None:
        self.net, self.batch, self.input = net, state.shape[:-1], input
        self.states = state.reshape(-1, net.state_size).clone()
        self.owners = (
            torch.arange(net.batch_shape.numel(), device=net.device)
            .view(net.batch_shape)
            .expand(self.batch)
            .flatten()
        )
        self.step = net.tau / 4
        size = net.state_size
        self.basis = (
            torch.eye(size, dtype=net.dtype, device=net.device)
            if size <= _COORDINATES
            else _seeding.sample(_seeding.gaussian, 0, "sketch", (), (size, _COORDINATES), state)
            / _COORDINATES**0.5
        )
        self.times, self.sketches = [np.zeros(1)], [[each[None]] for each in self.sketch(self.states)]

    def sketch(self, states: Tensor) -> np.ndarray:
        return (states @ self.basis).numpy(force=True).astype(float)

    def part(self, members: np.ndarray) -> Part:
        rows, net = torch.from_numpy(members).to(self.states.device), self.net
        fits = (
            not net.batch_shape or len(members) <= net.batch_shape.numel()
        )  # more would copy each network many times
        own = select_members(net, self.owners[rows]) if fits and len(members) < len(self.states) else None
        if own is None:
            return Part(net, self.states.view(*self.batch, -1), self.input, rows)
        input = (
            None
            if self.input is None
            else self.input.expand(*self.batch, net.neurons).reshape(-1, net.neurons)[rows]
        )
        return Part(own, self.states[rows], input, torch.arange(len(rows), device=rows.device))

    def advance(self, members: np.ndarray, duration: float) -> tuple[float, np.ndarray]:
        """Run those members on. It returns the spacing of the new records, and which members have not diverged."""
        part, count = self.part(members), max(16, math.ceil(duration / self.step))
        spacing, longest, state = duration / count, max(16, _AT_ONCE // part.state.numel()), part.state
        pieces, steps, ok = [], 0, torch.ones_like(state[..., 0], dtype=torch.bool)
        for first in range(0, count, longest):
            records = min(longest, count - first)
            options: dict[str, Any] = {"save_every": spacing, "rtol": _TOLERANCE[state.dtype]}
            run = simulate(part.net, state, records * spacing, record="states", input=part.input, **options)
            pieces.append(
                part.pick(run.states[1 : records + 1] @ self.basis, 1).numpy(force=True).astype(float)
            )
            ok, steps = ok & run.ok, steps + run.stats.steps
            state = torch.where(ok[..., None], run.final, part.state)
        self.states[members] = part.pick(state)
        self.times.append(self.times[-1][-1] + spacing * np.arange(1, count + 1))
        for member, sketch in zip(members, np.concatenate(pieces).swapaxes(0, 1), strict=True):
            self.sketches[member].append(sketch)
        self.step = min(duration / steps, self.net.tau)
        return spacing, part.pick(ok).numpy(force=True)

    def past(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the sketch of a member that is still running."""
        return np.concatenate(self.times), np.concatenate(self.sketches[member])
