"""Cells that add slow variables to another cell: adaptation, a filter on the field, and synaptic depression."""

import itertools
from collections.abc import Sequence

from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.cells.base import Cell, derivatives
from hebbtorch.cells.checks import check_variables
from hebbtorch.cells.parameters import describe, hold_parameter

_MOST_STAGES = 1000


class Wrapper(Cell):
    """A cell round another, `cell`. Its variables are those of `cell`, and then `count` of its own.

    Those are called `name`, `name_2` and so on, less any of these names that `cell` has taken.
    """

    def __init__(self, cell: Cell, name: str, default: float, count: int = 1) -> None:
        super().__init__()
        check_variables(cell)
        numbered = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
        free = (each for each in numbered if each not in cell.variables)
        self.cell = cell
        self.variables = {**cell.variables, **dict.fromkeys(itertools.islice(free, count), default)}

    def _inner(self, variables: Sequence[Tensor]) -> Sequence[Tensor]:
        return variables[: len(self.cell.variables)]

    def rate(self, *variables: Tensor) -> Tensor:
        return self.cell.rate(*self._inner(variables))

    def output(self, *variables: Tensor) -> Tensor:
        return self.rate(*variables) if sends_rate(self.cell) else self.cell.output(*self._inner(variables))

    def cue(self, currents: Tensor) -> Tensor:
        return self.cell.cue(currents)


class Adapting(Wrapper):
    """`cell` gets field − a, where timescale · da/dt = −a + strength · x. The new variable is "adaptation".

    Args:
        cell: Any cell.
        strength: Like `timescale`, a number or a tensor that broadcasts to (*batch, N).
        timescale: In units of τ.
        follows: What x is: "state" for the first variable of `cell`, or "rate" for its rate.
    """

    strength: Tensor
    timescale: Tensor

    def __init__(
        self, cell: Cell, strength: ArrayLike, timescale: ArrayLike, *, follows: str = "state"
    ) -> None:
        super().__init__(cell, "adaptation", 0.0)
        self.follows = _checks.choice("follows", follows, ("state", "rate"))
        hold_parameter(self, "strength", strength)
        hold_parameter(self, "timescale", timescale, positive=True)

    def forward(self, field: Tensor, *variables: Tensor) -> Sequence[Tensor]:
        *inner, adaptation = variables
        followed = self.rate(*variables) if self.follows == "rate" else inner[0]
        change = (self.strength * followed - adaptation) / self.timescale
        return *derivatives(self.cell, field - adaptation, inner), change

    def extra_repr(self) -> str:
        return ", ".join([*describe(self, "strength", "timescale"), f"follows={self.follows!r}"])


class Filtered(Wrapper):
    """`cell` gets the field through `order` low-pass stages, each with the time constant timescale/order.

    One stage is a synapse, and many approach a delay of `timescale`. The new variables are "synapse", which the field
    enters, then "synapse_2" and so on.

    Args:
        cell: Any cell.
        timescale: The mean delay, in units of τ: a number, or a tensor that broadcasts to (*batch, N).
        order: The number of stages.
    """

    timescale: Tensor

    def __init__(self, cell: Cell, timescale: ArrayLike, *, order: int = 1) -> None:
        if (order := _checks.integer("order", order)) > _MOST_STAGES:
            raise ValueError(
                f"order={order} is too large, as each stage is a variable. Pass {_MOST_STAGES} or less."
            )
        super().__init__(cell, "synapse", 0.0, order)
        self.order = order
        hold_parameter(self, "timescale", timescale, positive=True)

    def forward(self, field: Tensor, *variables: Tensor) -> Sequence[Tensor]:
        stages, speed = variables[-self.order :], self.order / self.timescale
        changes = [speed * (before - stage) for before, stage in itertools.pairwise([field, *stages])]
        return *derivatives(self.cell, stages[-1], self._inner(variables)), *changes

    def extra_repr(self) -> str:
        return ", ".join([*describe(self, "timescale"), f"order={self.order}"])


class Depressing(Wrapper):
    """The output is x times that of `cell`, where dx/dt = (1 − x)/timescale − use · x · rate.

    The new variable is "resources", and starts at 1. The model is meant for rates that are not negative:
    where use · timescale · rate stays below −1, the resources grow without bound.

    Args:
        cell: Any cell.
        use: The share of its resources that a unit rate spends in the time τ. Like `timescale`, it is a number or a
            tensor that broadcasts to (*batch, N).
        timescale: Of the recovery, in units of τ.
    """

    use: Tensor
    timescale: Tensor

    def __init__(self, cell: Cell, use: ArrayLike, timescale: ArrayLike) -> None:
        super().__init__(cell, "resources", 1.0)
        hold_parameter(self, "use", use, positive=True, or_zero=True)
        hold_parameter(self, "timescale", timescale, positive=True)

    def output(self, *variables: Tensor) -> Tensor:
        return variables[-1] * super().output(*variables)

    def forward(self, field: Tensor, *variables: Tensor) -> Sequence[Tensor]:
        *inner, resources = variables
        change = (1 - resources) / self.timescale - self.use * resources * self.rate(*variables)
        return *derivatives(self.cell, field, inner), change

    def extra_repr(self) -> str:
        return ", ".join(describe(self, "use", "timescale"))


def sends_rate(cell: Cell) -> bool:
    """Whether J is applied to the cell's rate, and not to an output of its own."""
    output = getattr(cell.output, "__func__", None)
    if isinstance(cell, Wrapper) and output is Wrapper.output:
        return sends_rate(cell.cell)
    return output is Cell.output
