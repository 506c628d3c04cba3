"""Cells that add slow variables to another cell: adaptation, a filter on the field, and synaptic depression."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.cells.base import Cell, derivatives
from hebbtorch.cells.checks import check_variables
from hebbtorch.cells.parameters import describe, hold_parameter

_MAX_STAGES = 1000


class Wrapper(Cell):
    """A cell that wraps another, `cell`. Its variables are those of `cell`, and then `count` of its own.

    Its own are called `name`, `name_2` and so on, skipping any name that `cell` has taken. They rest at `default`.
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
        """Compute the firing rate, which is that of the wrapped cell.

        Args:
            *variables: The wrapped cell's variables and then the added ones, each of shape `(*batch, N)`.

        Returns:
            The rates, of shape `(*batch, N)`.
        """
        return self.cell.rate(*self._inner(variables))

    def output(self, *variables: Tensor) -> Tensor:
        """Compute what J is applied to, which is the output of the wrapped cell.

        Args:
            *variables: The wrapped cell's variables and then the added ones, each of shape `(*batch, N)`.

        Returns:
            The outputs, of shape `(*batch, N)`.
        """
        return self.rate(*variables) if sends_rate(self.cell) else self.cell.output(*self._inner(variables))

    def cue(self, currents: Tensor) -> Tensor:
        """Turn currents, such as a pattern, into a starting value of the first variable, as the wrapped cell does.

        Args:
            currents: A current for each neuron, of shape `(*batch, N)`.

        Returns:
            The first variable, in the same shape.
        """
        return self.cell.cue(currents)


class Adapting(Wrapper):
    """Add adaptation to any cell: a slow variable a that follows its activity x and is taken off its field.

        timescale · da/dt = −a + strength · x

    The wrapped cell gets field − a. The new variable is `"adaptation"`, comes after the cell's own, and rests at 0.
    `strength` and `timescale` become parameters, which are frozen until `.requires_grad_()`.

    Args:
        cell: The cell to wrap, built in or your own.
        strength: The adaptation that a constant x of 1 builds up. It is a number, or a tensor that broadcasts
            to `(*batch, N)`.
        timescale: The time constant of the adaptation, in units of τ and above 0. It may differ by neuron too.
        follows: What x is: `"state"` for the first variable of `cell`, or `"rate"` for its rate. Use `"rate"`
            if the first variable does not rest at zero, as a voltage does not.

    Examples:
        >>> cell = ht.cells.Adapting(ht.cells.Current(), strength=1.0, timescale=5)
        >>> net = ht.DenseNetwork([[0.0]], cell=cell)
        >>> net.split(ht.find_fixed_points(net, [[0.0]], input=1.0).states[0])  # it cancels half of the input
        {'current': tensor([0.5000]), 'adaptation': tensor([0.5000])}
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
        """Compute τ times the rate of change of each variable.

        Args:
            field: J · output + input, of shape `(*batch, N)`.
            *variables: The wrapped cell's variables and then the adaptation, each of shape `(*batch, N)`.

        Returns:
            The wrapped cell's derivatives under field − adaptation, and then that of the adaptation.
        """
        *inner, adaptation = variables
        followed = self.rate(*variables) if self.follows == "rate" else inner[0]
        change = (self.strength * followed - adaptation) / self.timescale
        return *derivatives(self.cell, field - adaptation, inner), change

    def extra_repr(self) -> str:
        return ", ".join([*describe(self, "strength", "timescale"), f"follows={self.follows!r}"])


class Filtered(Wrapper):
    """Pass the field of any cell through low-pass stages, as a synapse or a delay would.

        (timescale/order) · ds/dt = −s + the stage before

    The field enters the first stage, and the wrapped cell gets the last. One stage is a synapse, and many approach
    a delay of `timescale`. The new variables are `"synapse"`, `"synapse_2"` and so on. They come after the cell's
    own, and rest at 0.

    Args:
        cell: The cell to wrap, built in or your own.
        timescale: The mean delay of all stages together, in units of τ and above 0. It is a number, or a tensor
            that broadcasts to `(*batch, N)`, and becomes a parameter that is frozen until `.requires_grad_()`.
        order: The number of stages, from 1 to 1,000. Each adds a variable.

    Examples:
        >>> cell = ht.cells.Filtered(ht.cells.Current(), timescale=2, order=2)
        >>> cell.variables
        {'current': 0.0, 'synapse': 0.0, 'synapse_2': 0.0}
        >>> net = ht.DenseNetwork([[-10.0]], cell=cell)
        >>> round(ht.eigenvalues(net, k=1).real.item(), 2)  # above 1, so the delayed inhibition oscillates
        1.08
    """

    timescale: Tensor

    def __init__(self, cell: Cell, timescale: ArrayLike, *, order: int = 1) -> None:
        if (order := _checks.integer("order", order)) > _MAX_STAGES:
            raise ValueError(
                f"order={order} is too large, as each stage is a variable. Pass {_MAX_STAGES} or less."
            )
        super().__init__(cell, "synapse", 0.0, order)
        self.order = order
        hold_parameter(self, "timescale", timescale, positive=True)

    def forward(self, field: Tensor, *variables: Tensor) -> Sequence[Tensor]:
        """Compute τ times the rate of change of each variable.

        Args:
            field: J · output + input, of shape `(*batch, N)`.
            *variables: The wrapped cell's variables and then the stages, each of shape `(*batch, N)`.

        Returns:
            The wrapped cell's derivatives with the last stage as its field, and then those of the stages.
        """
        stages, speed = variables[-self.order :], self.order / self.timescale
        changes = [speed * (before - stage) for before, stage in itertools.pairwise([field, *stages])]
        return *derivatives(self.cell, stages[-1], self._inner(variables)), *changes

    def extra_repr(self) -> str:
        return ", ".join([*describe(self, "timescale"), f"order={self.order}"])


class Depressing(Wrapper):
    """Add short-term synaptic depression to any cell: its output is scaled by resources x that its rate uses up.

        dx/dt = (1 − x)/timescale − use · x · rate

    Time is in units of τ. The new variable is `"resources"`, comes after the cell's own, and rests at 1. The model
    is meant for rates that are not negative: where use · timescale · rate stays below −1, the resources grow
    without bound. `use` and `timescale` become parameters, which are frozen until `.requires_grad_()`.

    Args:
        cell: The cell to wrap, built in or your own.
        use: The share of its resources that a unit rate spends in the time τ, 0 or more. It is a number, or a
            tensor that broadcasts to `(*batch, N)`.
        timescale: The time constant of the recovery, in units of τ and above 0. It may differ by neuron too.

    Examples:
        >>> cell = ht.cells.Depressing(ht.cells.Current("relu"), use=0.3, timescale=10)
        >>> net = ht.DenseNetwork([[0.0]], cell=cell)
        >>> net.split(ht.find_fixed_points(net, [[1.0]], input=1.0).states[0])  # x = 1/(1 + 0.3 · 10)
        {'current': tensor([1.]), 'resources': tensor([0.2500])}
    """

    use: Tensor
    timescale: Tensor

    def __init__(self, cell: Cell, use: ArrayLike, timescale: ArrayLike) -> None:
        super().__init__(cell, "resources", 1.0)
        hold_parameter(self, "use", use, positive=True, or_zero=True)
        hold_parameter(self, "timescale", timescale, positive=True)

    def output(self, *variables: Tensor) -> Tensor:
        """Compute what J is applied to: the wrapped cell's output times the resources.

        Args:
            *variables: The wrapped cell's variables and then the resources, each of shape `(*batch, N)`.

        Returns:
            The outputs, of shape `(*batch, N)`.
        """
        return variables[-1] * super().output(*variables)

    def forward(self, field: Tensor, *variables: Tensor) -> Sequence[Tensor]:
        """Compute τ times the rate of change of each variable.

        Args:
            field: J · output + input, of shape `(*batch, N)`.
            *variables: The wrapped cell's variables and then the resources, each of shape `(*batch, N)`.

        Returns:
            The wrapped cell's derivatives, and then that of the resources.
        """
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
