"""A run's start and input, checked and brought to one batch."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch.model.network import Network, as_state

Input: TypeAlias = ArrayLike | Callable[[Tensor], ArrayLike] | None
Drive: TypeAlias = Tensor | Callable[[float], Tensor] | None

_WORKING_STATES = 20  # state-sized tensors that a step may hold at once


def prepare(net: Network, initial: ArrayLike, input: Input, name: str = "initial") -> tuple[Tensor, Drive]:
    """Check a start and an input, and broadcast the start over the whole batch."""
    state = as_state(net, name, initial)

    def as_input(value: ArrayLike, *, finite: bool) -> Tensor:
        return _checks.tensor("input", value, dtype=net.dtype, device=net.device, finite=finite)

    drive: Drive = None
    batch = _checks.broadcast(name, state.shape[:-1], net.batch_shape)
    if input is not None:
        first = as_input(input(state.new_zeros(())) if callable(input) else input, finite=True)
        if first.shape[-1:] not in ((), (1,), (net.neurons,)):
            raise ValueError(
                f"input has shape {tuple(first.shape)}. Pass one that broadcasts to (*batch, {net.neurons})."
            )
        batch = _checks.broadcast("input", first.shape[:-1], batch)
        drive = (
            (lambda t: as_input(input(state.new_full((), t * net.tau)), finite=False))
            if callable(input)
            else first
        )
    _memory.require("States", (*batch, net.neurons), state, "Run a smaller batch.", copies=_WORKING_STATES)
    return state.expand(*batch, -1), drive


def states_of_each(net: Network, state: Tensor) -> float:
    return state.shape[:-1].numel() / net.batch_shape.numel()


def wants_gradients(net: Network, state: Tensor, drive: Drive) -> bool:
    if not torch.is_grad_enabled():
        return False
    first = drive(0.0) if callable(drive) else drive
    return any(
        each is not None and each.requires_grad for each in (state, first, *net.parameters(), *net.buffers())
    )
