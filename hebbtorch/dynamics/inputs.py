"""A run's start and input, checked and brought to one batch."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory, _precision
from hebbtorch._checks import ArrayLike
from hebbtorch._warnings import warn
from hebbtorch.dynamics.drives import ConstantDrive, Drive, FunctionDrive, SampledDrive
from hebbtorch.dynamics.noise_levels import NoiseArgument, NoiseLevels
from hebbtorch.dynamics.records import Run
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State, as_state, require_width
from hebbtorch.solvers.clock import round_time
from hebbtorch.solvers.noise import Noise

Input: TypeAlias = ArrayLike | Stimulus | Callable[[Tensor], ArrayLike] | None
"""An external input: a constant array, a `Stimulus`, a function of a 0-d time tensor, or None for no input.

Its value at any time must broadcast to `(*batch, N)`.
"""

_WORKING_STATES = 20  # state-sized tensors that a step may hold at once


@dataclass(frozen=True)
class Start:
    """The checked start of a run, with its input and noise.

    Attributes:
        state: The first state, expanded to the whole batch.
        alive: Whether each member is still finite. It is False for those that diverged in an earlier run.
        time: The first time, in the user's unit.
        drive: The input.
        noise: The random streams that an earlier run hands on, if any.
        noise_levels: How strongly the noise acts in this run.
        stimulus_span: The `span` of the input, if that is a `Stimulus`.
    """

    state: Tensor
    alive: Tensor
    time: float
    drive: Drive
    noise: Noise | None
    noise_levels: NoiseLevels
    stimulus_span: tuple[float, float] | None = None

    def states_per_network(self, net: Network) -> float:
        """How many members of the batch share each network."""
        return self.alive.numel() / net.batch_shape.numel()

    def wants_gradients(self, net: Network) -> bool:
        parts = (self.state, self.drive.sample, *net.parameters(), *net.buffers())
        return any(part is not None and _checks.differentiated(part) for part in parts)


def prepare(
    net: Network,
    initial: State | Run,
    input: Input,
    duration: float = 0.0,
    noise: NoiseArgument = 0.0,
    name: str = "initial",
) -> Start:
    """Check a start, an input and the noise, and broadcast the start over the whole batch."""
    check_network(net)
    _precision.require_full_precision(net.dtype)
    _checks.refuse_gradient("tau", net.tau)
    time, stream, alive, levels = 0.0, None, None, NoiseLevels(net, noise)
    if isinstance(initial, Run):
        time = _last_time(initial)
        stream = initial.noise
        alive = initial.ok.to(net.device)
        if isinstance(input, Stimulus):
            _warn_if_past(input, initial, time)
        initial = _last_state(net, initial, name)
    state = as_state(net, name, initial)
    batch = levels.broadcast(_checks.broadcast(name, state.shape[:-1], net.batch_shape))

    drive = _drive(net, input, time, min(time + duration, end_of(time, duration)))
    if drive.sample is not None:
        require_width(net, drive.sample.shape, "rows of shape" if isinstance(input, Stimulus) else "shape")
        batch = _checks.broadcast("input", drive.sample.shape[:-1], batch)
    _memory.require("States", (*batch, net.state_size), state, "Run a smaller batch.", copies=_WORKING_STATES)
    alive = state.new_ones((), dtype=torch.bool) if alive is None else alive
    span = input.span if isinstance(input, Stimulus) else None
    return Start(state.expand(*batch, -1), alive.expand(batch).clone(), time, drive, stream, levels, span)


def end_of(start: float, duration: float) -> float:
    """The time at which a run ends, without the rounding error of the sum."""
    return round_time(start + duration) if start else duration


def _last_time(run: Run) -> float:
    """The time at which `run` ended.

    A pickled run may have no `clock`. Its last time is then read as text, which turns a float32 0.1 into 0.1.
    """
    return float(str(run.times.numpy(force=True)[-1])) if run.clock is None else run.clock


def _last_state(net: Network, run: Run, name: str) -> Tensor:
    """The final state of `run`, with zeros in place of the members that diverged."""
    if (size := run.final.shape[-1]) not in (net.neurons, net.state_size):
        unit = "neurons" if net.state_size == net.neurons else "variables in all"
        raise ValueError(
            f"{name} is a run of {size} {unit}, but the network has {net.state_size}. "
            "Continue it with a network of its size and cell, or pass some of its variables as a dict."
        )
    return torch.where(run.ok[..., None], run.final, 0)


def _require_function_of_time(input: Callable[..., ArrayLike]) -> None:
    try:
        inspect.signature(input).bind(0.0)
    except ValueError:  # torch's own functions have no signature
        pass
    except TypeError:
        raise TypeError(
            "input is a function that cannot be called with the time alone. Pass f(t). A term that depends on the state "
            "belongs in a cell (ht.cells.Cell), or in the network's own forward."
        ) from None


def _warn_if_past(stimulus: Stimulus, earlier: Run, time: float) -> None:
    """Warn if a continued run gets a new stimulus that is already over.

    The earlier run's own stimulus gets no warning, since it is expected to be over.
    """
    if (
        len(stimulus.times) > 1
        and (last := float(stimulus.times[-1])) <= time
        and earlier.stimulus_span != stimulus.span
    ):
        warn(
            f"The stimulus ends at {last:g}, and this run goes on from {time:g}, so only its last row acts. A continued run keeps "
            "its clock: add run.clock to the stimulus's times, or start from run.final."
        )


def _drive(net: Network, input: Input, start: float, end: float) -> Drive:
    if isinstance(input, Stimulus):
        return SampledDrive.of(input, net, start, end)
    if callable(input):
        _require_function_of_time(input)
        return FunctionDrive(input, net, start, end)
    return ConstantDrive(
        None if input is None else _checks.tensor("input", input, dtype=net.dtype, device=net.device)
    )
