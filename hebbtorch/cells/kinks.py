"""Find where an activation or a cell is not smooth, from its values alone.

At a jump the value is discontinuous, and at a kink the derivative is.
"""

import contextlib
import math
from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.cells.activations import Activation
from hebbtorch.cells.base import Cell, at_rest, derivatives
from hebbtorch.cells.leaky import is_plain
from hebbtorch.cells.linearization import Linearization
from hebbtorch.cells.shorthand import innermost

_SEGMENTS, _HALVINGS = 512, 45


@torch.no_grad()
def find_jumps(activation: Activation, like: Tensor) -> list[float]:
    """Find the currents, within about ±100, at which Φ jumps. Of several that lie close together it finds one."""
    if activation is torch.tanh:
        return []
    edges = (torch.linspace(-5.3, 5.3, _SEGMENTS + 1, dtype=like.dtype, device=like.device) + 0.003).sinh()
    jumps, places = _jumps_between(activation, edges[None, :-1], edges[None, 1:])
    return [round(place, 6) + 0.0 for place in places[0, jumps].tolist()]  # adding 0.0 turns −0.0 into 0.0


def describe_activation_jumps(jumps: list[float]) -> str:
    """Return the start of a warning that names the three jumps nearest to zero."""
    nearest = ", ".join(f"{place:g}" for place in sorted(sorted(jumps, key=abs)[:3]))
    return f"The activation jumps at {nearest}" + (" and elsewhere" if len(jumps) > 3 else "")


@torch.no_grad()
def describe_jumps(linearization: Linearization) -> str | None:
    """Return the start of a warning that says where a cell's equations or output jump, or None if no jump is found."""
    cell, like = linearization.cell, linearization.like
    if linearization.structure.is_continuous:
        return None
    if (leaky := innermost(cell)) is not None and is_plain(leaky):
        with contextlib.suppress(RuntimeError):  # an activation that was set later may differ by neuron
            jumps = find_jumps(leaky.activation, like)
            if jumps or leaky is cell:
                return describe_activation_jumps(jumps) if jumps else None
    # Parameters may differ between neurons, so each neuron tries short random segments of its own.
    shape = (1 + len(cell.variables), math.ceil(4 * _SEGMENTS / like.numel()), *like.shape)
    centres, steps = _seeding.sample(_seeding.gaussian, 0, "jumps", (2,), shape, like)
    low = torch.stack([like, *at_rest(cell, like)])[:, None] + (1.5 * centres).sinh()
    return (
        f"The cell {type(cell).__name__} jumps" if crosses_a_jump(cell, low, low + steps / 2).any() else None
    )


def crosses_a_jump(cell: Cell, before: Tensor, after: Tensor) -> Bool[Tensor, "*batch neuron"]:
    """Whether each neuron meets a jump on the straight line between two sets of the cell's arguments.

    `before` and `after` hold the field and then the variables along their first axis.
    """
    return _jumps_between(
        lambda arguments: torch.stack(_cell_values(cell, arguments.unbind())), before, after
    )[0]


def _cell_values(cell: Cell, arguments: Sequence[Tensor]) -> list[Tensor]:
    return [*derivatives(cell, arguments[0], arguments[1:]), cell.output(*arguments[1:])]


def _jumps_between(function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Find which segments from `low` to `high` hold a jump, and where. Arguments and results lie along the first axis.

    This is bisection that keeps the half with the larger second difference. Across the last, tiny segment a
    continuous function hardly changes, while a jump keeps its height.
    """
    middle = (low + high) / 2
    below, centre, above = function(low), function(middle), function(high)
    first_change = (above - below).abs()
    for _ in range(_HALVINGS):
        quarters = (low + middle) / 2, (middle + high) / 2
        first, third = map(function, quarters)
        keeps_left = (below - 2 * first + centre).abs().sum(0) > (centre - 2 * third + above).abs().sum(0)
        low, middle, high = (
            middle.where(~keeps_left, low),
            quarters[0].where(keeps_left, quarters[1]),
            middle.where(keeps_left, high),
        )
        below, centre, above = (
            centre.where(~keeps_left, below),
            first.where(keeps_left, third),
            centre.where(keeps_left, above),
        )
    last_change, size = (above - below).abs(), below.abs().maximum(above.abs()).clamp_min(1e-3)
    return ((last_change > 0.05 * first_change) & (last_change > 1e-3 * size)).any(0), high


def on_a_kink(
    linearization: Linearization, arguments: Sequence[Tensor], within: Tensor
) -> Bool[Tensor, "*batch"]:
    """Whether a cell's equations, its output or their derivatives jump within the distance `within` of the arguments."""

    def values_and_derivatives(shift: Tensor) -> list[Tensor]:
        # Each argument moves by another amount, or a kink in the difference of two would be missed.
        moved = [each + shift * (1 + index / math.e) for index, each in enumerate(arguments)]
        blocks = linearization(moved[0], moved[1:])
        entries = [
            *blocks.state.flatten(-3, -2).unbind(-2),
            *blocks.input.unbind(-2),
            *blocks.output.unbind(-2),
        ]
        return [*_cell_values(linearization.cell, moved), *entries]

    return changes_abruptly(values_and_derivatives, within)


def changes_abruptly(
    function: Callable[[Tensor], Sequence[Tensor]], within: Tensor
) -> Bool[Tensor, "*batch"]:
    """Whether a function of a shift jumps within the distance `within` of zero.

    A smooth function changes eight times as much over eight times the distance, and one that jumps about as much.
    """
    found = torch.zeros_like(within, dtype=torch.bool)
    values = (function(reach * within[..., None]) for reach in (-8, -1, 1, 8))
    for far_below, below, above, far_above in zip(*values, strict=True):
        near, far = (above - below).abs(), (far_above - far_below).abs()
        found |= ((near > far / 2) & (near > 1e-3 * below.abs().clamp_min(1))).any(-1)
    return found
