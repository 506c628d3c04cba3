"""A network's equation of motion: its cell, under the field J · output + input."""

from collections.abc import Sequence
from functools import cached_property

from jaxtyping import Float
from torch import Tensor

from hebbtorch._parameters import has_hooks
from hebbtorch.cells.base import Cell, cast, join_state, split_state
from hebbtorch.cells.linearization import Blocks, Linearization
from hebbtorch.cells.wrappers import sends_rate
from hebbtorch.couplings.base import Coupling


class Equation:
    """A cell joined to a coupling, with time in units of τ. `like` is zeros of shape (*batch, N).

    It caches what it learns of the two, so each computation builds its own.
    """

    calls_network = False  # whether the derivative calls the network itself; see `following.py`

    def __init__(self, cell: Cell, coupling: Coupling, like: Tensor) -> None:
        self.cell, self.coupling, self.like, self.sends_rate = cell, coupling, like, sends_rate(cell)
        # A small network's evaluation takes microseconds, so these are looked up once.
        self._forward = cell if has_hooks(cell) else cell.forward
        self._output = cell.rate if self.sends_rate else cell.output
        self._has_one_variable = len(cell.variables) == 1

    @cached_property
    def linearization(self) -> Linearization:
        return Linearization(self.cell, self.like)

    def split(self, state: Float[Tensor, "*batch size"]) -> Sequence[Tensor]:
        return (state,) if self._has_one_variable else split_state(self.cell, state)

    def rates(self, state: Tensor) -> Float[Tensor, "*batch neuron"]:
        return cast(self.cell.rate(*self.split(state)), state)

    def output(self, state: Tensor) -> Float[Tensor, "*batch neuron"]:
        return cast(self._output(*self.split(state)), state)

    def field(self, state: Tensor, input: Tensor | None, rates: Tensor | None = None) -> Tensor:
        """Compute J · output + input. `rates` are those of `state`, if the caller has them already."""
        recurrent = self.coupling(rates if rates is not None and self.sends_rate else self.output(state))
        return recurrent if input is None else recurrent + input

    def field_change(self, before: Tensor, after: Tensor) -> Tensor:
        """Compute how the field changes from one state to another, under the same input."""
        if self.coupling.is_linear:
            return self.coupling(self.output(after) - self.output(before))
        return self.field(after, None) - self.field(before, None)

    def coupling_at(self, state: Tensor) -> Coupling:
        """Return the J that enters the Jacobian at that state. It depends on the state only under a separation."""
        if self.coupling.is_linear:
            return self.coupling
        # If B is the same at every state, tangent vectors stay in the span of the factor post.
        keeps_post = self.linearization.structure.has_fixed_input
        return self.coupling.linearized(self.output(state), keeps_post=keeps_post)

    def derivative_given_field(self, state: Tensor, field: Tensor) -> Float[Tensor, "*batch size"]:
        """Compute the state's rate of change, given its field."""
        found = self._forward(field, *self.split(state))
        return cast(found if isinstance(found, Tensor) else join_state(found), state)

    def derivative(
        self, t: float, state: Tensor, input: Tensor | None, rates: Tensor | None = None
    ) -> Float[Tensor, "*batch size"]:
        return self.derivative_given_field(state, self.field(state, input, rates))

    def without_idle_hooks(self) -> "Equation":
        """Return the equation of the cell and coupling alone, if the network's own code changes nothing."""
        return self

    @cached_property
    def needs_input(self) -> bool:
        """Whether the input does more than add to the derivative, so that the Jacobian depends on it."""
        return self.linearization.needs_field

    @cached_property
    def is_leaky_integrator(self) -> bool:
        """Whether this is dr/dt = −r + J Φ(r) + input, for some elementwise Φ that gives the rates."""
        return self.sends_rate and self.linearization.structure.is_leaky_integrator

    def blocks(self, state: Tensor, input: Tensor | None, *, exact_tails: bool = False) -> Blocks:
        """Compute the cell's blocks A, B and C of the Jacobian at that state."""
        field = self.field(state, input) if self.linearization.needs_field else None
        return self.linearization(field, self.split(state), exact_tails=exact_tails)
