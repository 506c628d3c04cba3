"""A batch of trajectories in which any members can be run on alone, so that finished ones cost nothing."""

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
    """A network, its states and its input, with which to compute for some members of an ensemble.

    If the network cannot be taken apart, these are the whole batch. `rows` are the wanted members' indices in the
    flattened batch of `state`.
    """

    net: Network
    state: Tensor
    input: Tensor | None
    rows: Tensor

    def pick(self, values: Tensor) -> Tensor:
        """Select the wanted members from a result whose leading axes are the batch of `state`."""
        return values.reshape(-1, *values.shape[self.state.ndim - 1 :]).index_select(0, self.rows)


class Ensemble:
    """The present state of each member of a flattened batch, and a compact record of its past.

    Attributes:
        states: A row for each member.
        owners: For each member, the index of its network in the flattened batch of networks.
        sketches: For each member, its past states projected on a few random directions, as an array for each stretch.
        times: The times of those records, as an array for each stretch.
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
        """Project states on the few random directions in which the past is kept."""
        return (states @ self.basis).numpy(force=True).astype(float)

    def part(self, members: np.ndarray) -> Part:
        """Return the smallest batch on which to compute for those members."""
        rows, net = torch.from_numpy(members).to(self.states.device), self.net
        # With more members than networks, selecting them would copy each network many times.
        fits = not net.batch_shape or len(members) <= net.batch_shape.numel()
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
        """Run those members on. Return the spacing of the new records, and which of the members have not diverged."""
        part, count = self.part(members), max(16, math.ceil(duration / self.step))
        spacing, longest, state = duration / count, max(16, _AT_ONCE // part.state.numel()), part.state
        pieces, steps, ok = [], 0, torch.ones_like(state[..., 0], dtype=torch.bool)
        for first in range(0, count, longest):
            records = min(longest, count - first)
            options: dict[str, Any] = {"save_every": spacing, "rtol": _TOLERANCE[state.dtype]}
            run = simulate(part.net, state, records * spacing, record="states", input=part.input, **options)
            sketched = self.sketch(run.states[1 : records + 1])
            by_member = sketched.reshape(len(sketched), -1, sketched.shape[-1])
            pieces.append(by_member.take(part.rows.numpy(force=True), axis=1))
            ok, steps = ok & run.ok, steps + run.stats.steps
            state = torch.where(ok[..., None], run.final, part.state)
        self.states[members] = part.pick(state)
        self.times.append(self.times[-1][-1] + spacing * np.arange(1, count + 1))
        for member, sketch in zip(members, np.concatenate(pieces).swapaxes(0, 1), strict=True):
            self.sketches[member].append(sketch)
        self.step = min(duration / steps, self.net.tau)
        return spacing, part.pick(ok).numpy(force=True)

    def past(self, member: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the sketched states of a member that is still running."""
        return np.concatenate(self.times), np.concatenate(self.sketches[member])
