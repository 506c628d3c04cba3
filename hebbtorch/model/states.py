"""From what a user passes as a state or a constant input to a tensor that fits the network."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._parameters import refresh_weights
from hebbtorch.cells.base import at_rest, join_state

if TYPE_CHECKING:
    from hebbtorch.model.network import Network

State: TypeAlias = ArrayLike | Mapping[str, ArrayLike]


def as_state(net: Network, name: str, value: State, *, finite: bool = True, batched: bool = True) -> Tensor:
    """`value` as a whole state of `net`: in its dtype, on its device, and of a shape that broadcasts with it."""
    refresh_weights(net)
    if isinstance(value, Mapping):
        state = _from_variables(net, name, value, finite)
    else:
        state = _checks.tensor(name, value, dtype=net.dtype, device=net.device, finite=finite)
    neurons, size = net.neurons, net.state_size
    if state.shape[-1:] not in ((neurons,), (size,)) or state.numel() == 0:
        whole = "" if size == neurons else f" for the first variable, or (*batch, {size}) for all"
        raise ValueError(
            f"{name} has shape {tuple(state.shape)}, but the network has {neurons} neurons. "
            f"Pass shape (*batch, {neurons}){whole}."
        )
    if batched:
        _checks.broadcast(name, state.shape[:-1], net.batch_shape)
    return state if state.shape[-1] == size else join_state([state, *at_rest(net.cell, state)[1:]])


def _from_variables(net: Network, name: str, given: Mapping[str, ArrayLike], finite: bool) -> Tensor:
    like = torch.empty((*net.batch_shape, 1), dtype=net.dtype, device=net.device).expand(
        *net.batch_shape, net.neurons
    )
    variables = dict(zip(net.cell.variables, at_rest(net.cell, like), strict=True))
    batch = torch.Size()
    for key, value in given.items():
        label = f"{name}[{_checks.choice(f'a variable of {name}', key, variables)!r}]"
        values = _checks.tensor(label, value, dtype=net.dtype, device=net.device, finite=finite)
        require_width(net, values.shape, name=label)
        batch = _checks.broadcast(label, values.shape[:-1], _checks.broadcast(label, batch, net.batch_shape))
        variables[key] = values.expand(*batch, net.neurons)
    return join_state(list(variables.values()))


def as_input(net: Network, input: ArrayLike | None, state: Tensor, *, finite: bool = True) -> Tensor | None:
    """A constant input that fits the network and the state."""
    if input is None:
        return None
    if callable(input):
        raise TypeError("input changes in time, and this needs its value at one. Pass a tensor.")
    drive = _checks.tensor("input", input, dtype=net.dtype, device=net.device, finite=finite)
    require_width(net, drive.shape)
    batch_of(net, state, drive)
    return drive


def batch_of(net: Network, state: Tensor, input: Tensor | None) -> torch.Size:
    batch = _checks.broadcast("state", state.shape[:-1], net.batch_shape)
    return batch if input is None else _checks.broadcast("input", input.shape[:-1], batch)


def require_width(net: Network, shape: torch.Size, has: str = "shape", name: str = "input") -> None:
    """Of something that each neuron gets, such as an input."""
    if shape[-1:] not in ((), (1,), (net.neurons,)):
        raise ValueError(
            f"{name} has {has} {tuple(shape)}, but the network has {net.neurons} neurons. "
            f"Pass values that broadcast to (*batch, {net.neurons})."
        )
