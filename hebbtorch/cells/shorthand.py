"""A network's `activation=` and `form=`, which are short for a `Current` or a `Rate`.

As attributes of a network, they read and set the `Current` or `Rate` inside any wrappers.
"""

import copy
from typing import Any, TypeVar

from torch import Tensor

from hebbtorch import _checks
from hebbtorch._defaults import is_default
from hebbtorch.cells.activations import Activation, look_up, resolve, threshold_of
from hebbtorch.cells.base import Cell, cued_variables
from hebbtorch.cells.checks import check_cell, check_variables
from hebbtorch.cells.leaky import FORMS, Leaky, is_plain
from hebbtorch.cells.wrappers import Wrapper

C = TypeVar("C", bound=Cell)


def choose_cell(cell: Cell | None, activation: str | Activation, form: str, like: Tensor) -> Cell:
    """Return the cell that a network's arguments ask for, checked on variables shaped like `like`, (*batch, N)."""
    if cell is None:
        return FORMS[_checks.choice("form", form, FORMS)](resolve(activation, like))
    refuse_beside_cell(activation=activation, form=form)
    return checked_on_device(cell, like)


def checked_on_device(cell: Cell, like: Tensor) -> Cell:
    """Move `cell` to the device of `like`, check it on variables of that shape, and return it."""
    check_variables(cell)
    if any(not each.is_meta and each.device != like.device for each in (*cell.parameters(), *cell.buffers())):
        cell.to(like.device)
    if isinstance(cell, Leaky) and is_plain(cell):
        resolve(cell.activation, like)
    else:
        check_cell(cell, like)
    return cell


def refuse_beside_cell(**arguments: Any) -> None:
    """Raise if any of these arguments was passed, for a caller that was also given `cell=`."""
    if given := [name for name, value in arguments.items() if not is_default(value)]:
        raise ValueError(
            f"{given[0]} is short for a cell, so it cannot stand beside cell=. "
            "Give it to the cell, as in ht.cells.Current('relu') or ht.cells.Rate('relu')."
        )


def innermost(cell: Cell) -> Leaky | None:
    """Return the `Current` or `Rate` inside any wrappers, or None if the user's own cell is there."""
    while isinstance(cell, Wrapper):
        cell = cell.cell
    return cell if isinstance(cell, Leaky) else None


def mean_activation(cell: Cell, neurons: int, like: Tensor) -> Activation:
    """Return a function that stands in for Φ in any cell.

    It cues all the neurons with one current, and averages their rates.
    """
    if isinstance(cell, Leaky) and is_plain(cell):
        return cell.activation

    def rates(currents: Tensor) -> Tensor:
        return (
            cell.rate(*cued_variables(cell, currents[..., None].expand(*currents.shape, neurons)))
            .double()
            .mean(-1)
        )

    def activation(currents: Tensor) -> Tensor:
        try:
            return rates(currents.to(like.device))
        except RuntimeError:  # a float32 module in the cell refuses float64
            return rates(currents.to(like))

    return activation


def steep_currents(cell: Cell) -> tuple[float, ...]:
    """Return the currents at which Φ may be steepest: its threshold, and for one like ReLU a current above it.

    That second current is far above for a bare cell, and only a little above inside a wrapper. At a high rate, slow
    variables that follow the rate would look much stiffer than they become in a run.
    """
    leaky = innermost(cell)
    threshold = None if leaky is None else threshold_of(leaky.activation)
    if threshold is None:
        return (0.0,)
    above = 30.0 if leaky is cell else threshold + 1
    return threshold, above


def with_setting(cell: Cell, name: str, value: Any) -> Cell:
    """Return `cell` with another "activation" or "form".

    Other networks may share the cell, so the result is a copy. It shares the parameters.
    """
    if isinstance(cell, Wrapper):
        outer, inner = _shallow_copy(cell), with_setting(cell.cell, name, value)
        outer.cell = inner
        added = list(cell.variables.items())[len(inner.variables) :]  # the wrapper's own variables
        outer.variables = {**inner.variables, **dict(added)}
        return outer
    if not isinstance(cell, Leaky) or (name == "form" and type(cell) not in FORMS.values()):
        raise ValueError(f"The cell {type(cell).__name__} has no {name} to set. Set net.cell instead.")
    changed = _shallow_copy(cell)
    if name == "form":
        changed.__class__ = FORMS[_checks.choice("form", value, FORMS)]
        changed.variables = {value: 0.0}
    else:
        del changed.activation  # torch lets no function take the place of a module
        changed.activation = look_up(value)
    return changed


def _shallow_copy(cell: C) -> C:
    """Copy a module with tables of its own, so that setting a submodule or a parameter leaves the original alone."""
    twin = object.__new__(type(cell))
    vars(twin).update(
        {key: copy.copy(each) if isinstance(each, dict | set) else each for key, each in vars(cell).items()}
    )
    return twin
