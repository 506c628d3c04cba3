"""Convert what a user passes as a state or a constant input to a tensor that fits the network."""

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
"""The state of a network whose cell has V variables, in any of three forms.

- An array of shape `(*batch, V·N)` holds all variables, one after another.
- An array of shape `(*batch, N)` holds the first variable.
- A dict such as `{"current": cue, "adaptation": 0.2}` holds some by name. Each broadcasts to `(*batch, N)`.

A variable that is left out has its value at rest, from `cell.variables`. The batch axes broadcast with the
network's, and the values are converted to its dtype and device.
"""


def as_state(net: Network, name: str, value: State, *, finite: bool = True, batched: bool = True) -> Tensor:
    """Convert `value` to a whole state of `net`, in its dtype and on its device.

    If `batched`, its leading axes must broadcast with the network's batch.
    """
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
    """Convert a constant input to a tensor, and check that it fits the network and the state."""
    if input is None:
        return None
    if callable(input):
        raise TypeError("input changes in time, and this needs its value at one. Pass a tensor.")
    drive = _checks.tensor("input", input, dtype=net.dtype, device=net.device, finite=finite)
    require_width(net, drive.shape)
    batch_of(net, state, drive)
    return drive


def batch_of(net: Network, state: Tensor, input: Tensor | None) -> torch.Size:
    """Return the batch shape that the network, the state and the input broadcast to."""
    batch = _checks.broadcast("state", state.shape[:-1], net.batch_shape)
    return batch if input is None else _checks.broadcast("input", input.shape[:-1], batch)


def require_width(net: Network, shape: torch.Size, has: str = "shape", name: str = "input") -> None:
    """Check that something which each neuron gets, such as an input, has a last axis that broadcasts to N."""
    if shape[-1:] not in ((), (1,), (net.neurons,)):
        raise ValueError(
            f"{name} has {has} {tuple(shape)}, but the network has {net.neurons} neurons. "
            f"Pass values that broadcast to (*batch, {net.neurons})."
        )
