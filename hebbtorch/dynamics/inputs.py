"""A run's start and input, checked and brought to one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory, _precision
from hebbtorch._checks import ArrayLike
from hebbtorch.dynamics.clock import tidy
from hebbtorch.dynamics.drives import Drive, FunctionDrive, SampledDrive
from hebbtorch.dynamics.noise import Noise
from hebbtorch.dynamics.records import Run
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.model.network import Network, as_state, check_network, require_width

Input: TypeAlias = ArrayLike | Stimulus | Callable[[Tensor], ArrayLike] | None

_WORKING_STATES = 20  # state-sized tensors that a step may hold at once


@dataclass(frozen=True)
class Start:
    """Where a run begins. `state` and `alive` have the whole batch's shape, and `time` is in the user's unit."""

    state: Tensor
    alive: Tensor
    time: float
    drive: Tensor | Drive | None
    noise: Noise | None

    @property
    def breaks(self) -> int:
        return len(self.drive.breaks) if isinstance(self.drive, Drive) else 0

    def states_of_each(self, net: Network) -> float:
        return self.alive.numel() / net.batch_shape.numel()

    def wants_gradients(self, net: Network) -> bool:
        drive = self.drive.sample if isinstance(self.drive, Drive) else self.drive
        parts = (self.state, drive, *net.parameters(), *net.buffers())
        return any(part is not None and _checks.differentiated(part) for part in parts)


def prepare(
    net: Network, initial: ArrayLike | Run, input: Input, duration: float = 0.0, name: str = "initial"
) -> Start:
    """Check a start and an input, and broadcast the start over the whole batch."""
    check_network(net)
    _precision.require_full(net.dtype)
    _checks.refuse_gradient("tau", net.tau)
    time, noise, alive = 0.0, None, None
    if isinstance(initial, Run):
        time, noise, alive = _last_time(initial), initial.noise, initial.ok.to(net.device)
        initial = _last_state(net, initial, name)
    state = as_state(net, name, initial)
    batch = _checks.broadcast(name, state.shape[:-1], net.batch_shape)

    drive = _drive(net, input, time, min(time + duration, end_of(time, duration)))
    if drive is not None:
        shape = (drive.sample if isinstance(drive, Drive) else drive).shape
        require_width(net, shape, "rows of shape" if isinstance(input, Stimulus) else "shape")
        batch = _checks.broadcast("input", shape[:-1], batch)
    _memory.require("States", (*batch, net.neurons), state, "Run a smaller batch.", copies=_WORKING_STATES)
    alive = state.new_ones((), dtype=torch.bool) if alive is None else alive
    return Start(state.expand(*batch, -1), alive.expand(batch).clone(), time, drive, noise)


def end_of(start: float, duration: float) -> float:
    return tidy(start + duration) if start else duration


def _last_time(run: Run) -> float:
    """A run that the first release pickled has only its rounded times."""
    return float(str(run.times.numpy(force=True)[-1])) if run.clock is None else run.clock


def _last_state(net: Network, run: Run, name: str) -> Tensor:
    if run.final.shape[-1] != net.neurons:
        raise ValueError(
            f"{name} is a run of {run.final.shape[-1]} neurons, but the network has {net.neurons}. "
            "Continue it with a network of its size."
        )
    return torch.where(run.ok[..., None], run.final, 0)


def _drive(net: Network, input: Input, start: float, end: float) -> Tensor | Drive | None:
    if isinstance(input, Stimulus):
        return SampledDrive(input, net, start, end)
    if callable(input):
        return FunctionDrive(input, net, start, end)
    return None if input is None else _checks.tensor("input", input, dtype=net.dtype, device=net.device)
