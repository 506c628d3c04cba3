"""Build the Jacobian of a network's equation at a state."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import require_full_precision
from hebbtorch.cells.base import at_rest, cued_variables, join_state
from hebbtorch.cells.kinks import changes_abruptly, on_a_kink
from hebbtorch.cells.linearization import Blocks, apply_blocks
from hebbtorch.cells.shorthand import steep_currents
from hebbtorch.couplings.base import SPECTRUM
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network, is_overridden
from hebbtorch.model.states import State, as_input, as_state, batch_of
from hebbtorch.spectra.by_autograd import AutogradJacobian
from hebbtorch.spectra.jacobian import Jacobian, WholeJacobian
from hebbtorch.spectra.of_cells import CellJacobian, ReducedJacobian


def jacobian_at(net: Network, state: State | None, input: ArrayLike | None) -> WholeJacobian:
    """Check the arguments `net`, `state` and `input` of a public call, and return the Jacobian that they ask for."""
    check_network(net)
    require_full_precision(net.dtype)
    if state is None and input is not None:
        raise ValueError("input has no effect without a state. Pass the state too.")
    equation = equation_of(net, SPECTRUM)
    if state is None and not equation.coupling.is_linear:
        raise ValueError(
            "A network with a separation has no fixed J, since its coupling depends on the state. Pass a state."
        )
    if state is None:
        return linearizer_of(equation.without_idle_hooks()).without_state(net.batch_shape)
    state = as_state(net, "state", state)
    drive = as_input(net, input, state)
    state, bare = state.expand(*batch_of(net, state, drive), -1), equation.linearization.unit_gain_blocks
    if bare is None or equation.calls_network or not is_overridden(net, "gains"):
        return linearizer_of(equation).at(state, drive)
    gains = net.gains(state, input=drive)[..., None, :]  # a subclass's own gains take the place of Φ′
    blocks = bare._replace(input=gains) if equation.needs_input else bare._replace(output=gains)
    return CellJacobian(blocks, equation.coupling_at(state), net.neurons, state.shape[:-1])


def linearizer_of(equation: Equation, *, whole: bool = False) -> "Linearizer":
    """Choose the linearizer for an equation. With `whole`, Jacobians along a run keep the state's own coordinates."""
    if equation.calls_network:
        return AutogradLinearizer(equation)
    return (WholeLinearizer if whole else CellLinearizer)(equation)


class Linearizer(ABC):
    """Gives the Jacobians of one equation. States have the whole batch's shape, and times are in units of τ."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    @abstractmethod
    def at(self, state: Tensor, input: Tensor | None) -> WholeJacobian:
        """Return the Jacobian at a state that is not part of a run. The time is taken as zero."""

    def newton_step(self, state: Tensor, input: Tensor | None, mismatch: Tensor) -> Tensor:
        """Compute Newton's step towards a fixed point, from a state whose rate of change is `mismatch`."""
        return self.at(state, input).solve(mismatch)

    @abstractmethod
    def along_run(self, t: float, state: Tensor, input: Tensor | None) -> Jacobian:
        """Return the Jacobian in the fewest coordinates that serve at every state, as a tangent vector needs."""

    @abstractmethod
    def with_derivative(self, t: float, state: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        """Return the state's rate of change together with the Jacobian of `along_run`, which share some work."""

    @abstractmethod
    def stiffness(self, t: float, state: Tensor, input: Tensor | None) -> Tensor:
        """Estimate the largest ‖1 + D‖₂ that a run from that state may meet, which bounds its rates of growth."""

    def _rest(self, batch: torch.Size) -> Tensor:
        return join_state(at_rest(self.equation.cell, self.equation.like)).expand(*batch, -1)

    def without_state(self, batch: torch.Size) -> WholeJacobian:
        """Return the Jacobian for `state=None`. For a plain cell 1 + D is then J, and any other is at rest."""
        return self.at(self._rest(batch), None)

    def without_state_along_run(self, batch: torch.Size) -> Jacobian:
        """Return the Jacobian of `without_state` in the coordinates of `along_run`."""
        return self.along_run(0.0, self._rest(batch), None)

    def term_sizes(self, state: Tensor, input: Tensor | None) -> Float[Tensor, "*batch part"]:
        """Estimate the size of the terms that must cancel at a fixed point, which sets the scale of its residual.

        The result has a number for each of some equal parts of the state. Here the whole state is one part.
        """
        return state.square().mean(-1, keepdim=True).sqrt()

    def on_a_kink(self, state: Tensor, input: Tensor | None, within: Tensor) -> Bool[Tensor, "*batch"]:
        """Whether the Jacobian jumps within the distance `within` of the state, so that it says nothing of stability."""
        equation = self.equation
        if equation.linearization.structure.is_smooth:
            return torch.zeros_like(within, dtype=torch.bool)
        return on_a_kink(
            equation.linearization, [equation.field(state, input), *equation.split(state)], within
        )


class CellLinearizer(Linearizer):
    """Builds Jacobians A + B J C from the blocks of the cell."""

    @cached_property
    def _unit_leak(self) -> Tensor:
        return self.equation.like.new_full((1, 1), -1)

    def _jacobian(self, blocks: Blocks, state: Tensor) -> CellJacobian:
        equation = self.equation
        return CellJacobian(blocks, equation.coupling_at(state), equation.like.shape[-1], state.shape[:-1])

    def at(self, state: Tensor, input: Tensor | None) -> WholeJacobian:
        blocks = self.equation.blocks(state, input, exact_tails=True)
        return self._jacobian(blocks.shared_where_equal(), state)

    def newton_step(self, state: Tensor, input: Tensor | None, mismatch: Tensor) -> Tensor:
        """Compute Newton's step. Unlike `at`, it skips the exact tails of the gains and the search for shared blocks."""
        return self._jacobian(self.equation.blocks(state, input), state).solve(mismatch)

    def without_state(self, batch: torch.Size) -> WholeJacobian:
        bare = self.equation.linearization.unit_gain_blocks
        return super().without_state(batch) if bare is None else self._jacobian(bare, self._rest(batch))

    def without_state_along_run(self, batch: torch.Size) -> Jacobian:
        if self.equation.linearization.unit_gain_blocks is not None:
            return self.without_state(batch).reduced()
        return super().without_state_along_run(batch)

    def term_sizes(self, state: Tensor, input: Tensor | None) -> Tensor:
        """Compute |A| |x| for each variable apart, so that a large variable cannot hide the drift of a slow one."""
        if self.equation.linearization.unit_leak_gains is not None:
            return super().term_sizes(state, input)
        blocks = self.equation.blocks(state, input)
        terms = apply_blocks(blocks.state.abs(), state.abs().unflatten(-1, (blocks.state.shape[-2], -1)))
        return terms.square().mean(-1).sqrt().nan_to_num(0, 0)

    def _with_gains(self, gains: Tensor, state: Tensor) -> Jacobian:
        """Return −1 + J diag(φ), for a cell that has `unit_leak_gains`."""
        return ReducedJacobian(
            self._unit_leak,
            {(0, 0): gains},
            self.equation.coupling_at(state),
            gains.shape[-1],
            gains.shape[:-1],
        )

    def _under_field(self, state: Tensor, field: Tensor | None) -> Jacobian:
        """Return the Jacobian of `along_run`, given the state's field."""
        linearization = self.equation.linearization
        if linearization.unit_leak_gains is not None:
            return self._with_gains(linearization.unit_leak_gains(field, state), state)
        whole = self._jacobian(linearization(field, self.equation.split(state)), state)
        return whole.reduced() if linearization.structure.keeps_low_rank else whole

    def along_run(self, t: float, state: Tensor, input: Tensor | None) -> Jacobian:
        return self._under_field(
            state, self.equation.field(state, input) if self.equation.needs_input else None
        )

    def with_derivative(self, t: float, state: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        field = self.equation.field(state, input)
        return self.equation.derivative_given_field(state, field), self._under_field(state, field)

    def stiffness(self, t: float, state: Tensor, input: Tensor | None) -> Tensor:
        """Bound ‖1 + D‖₂ by ‖J‖ ‖B‖ ‖C‖ + ‖1 + A‖, with the blocks at the state and where the activation is steepest."""
        equation = self.equation
        steep = [equation.like + currents for currents in steep_currents(equation.cell)]
        seen = [
            equation.blocks(state, input),
            *(equation.linearization(each, cued_variables(equation.cell, each)) for each in steep),
        ]
        gain = torch.stack(
            [(each.input.norm(dim=-2) * each.output.norm(dim=-2)).max() for each in seen]
        ).max()
        identity = torch.eye(len(equation.cell.variables), dtype=state.dtype, device=state.device)[..., None]
        own = torch.stack([_largest_norm(each.state + identity) for each in seen]).max()
        return equation.coupling.norm().max() * gain + own


class WholeLinearizer(CellLinearizer):
    """A `CellLinearizer` that never reduces, for tangent vectors that are wanted in the state's own coordinates."""

    def _under_field(self, state: Tensor, field: Tensor | None) -> Jacobian:
        return self._jacobian(self.equation.linearization(field, self.equation.split(state)), state)

    def without_state_along_run(self, batch: torch.Size) -> Jacobian:
        return self.along_run(0.0, self._rest(batch), None)


def _largest_norm(blocks: Tensor) -> Tensor:
    """Bound the norm of every neuron's block, by ‖A‖₂² ≤ ‖A‖₁ ‖A‖∞."""
    sizes = blocks.abs()
    return (sizes.sum(-2).amax(-2) * sizes.sum(-3).amax(-2)).max().sqrt()


class AutogradLinearizer(Linearizer):
    """Builds Jacobians by autograd through the whole network, for one with its own `forward` or hooks."""

    _is_checked = False

    def along_run(self, t: float, state: Tensor, input: Tensor | None) -> AutogradJacobian:
        jacobian = AutogradJacobian(lambda given: self.equation.derivative(t, given, input), state)
        if not self._is_checked:
            jacobian.require_consistent()
            self._is_checked = True
        return jacobian

    def at(self, state: Tensor, input: Tensor | None) -> WholeJacobian:
        return self.along_run(0.0, state, input)

    def with_derivative(self, t: float, state: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        jacobian = self.along_run(t, state, input)
        return jacobian.value, jacobian

    def stiffness(self, t: float, state: Tensor, input: Tensor | None) -> Tensor:
        """Take the larger of ‖1 + D‖₂ at the state and at rest."""
        norms = [self.along_run(t, each, input).norm() for each in (state, self._rest(state.shape[:-1]))]
        return torch.stack(norms).nan_to_num(0, 0).max()

    def on_a_kink(self, state: Tensor, input: Tensor | None, within: Tensor) -> Tensor:
        """Look for a kink in the cell, and in whatever `forward` adds. A product with a random vector shows the latter."""
        direction, vector = _seeding.sample(_seeding.gaussian, 0, "kinks", (2,), state.shape[-1:], state)

        def derivative_and_product(shift: Tensor) -> list[Tensor]:
            jacobian = self.along_run(0.0, state + shift * (direction.sign() + direction), input)
            return [jacobian.value, jacobian.apply(vector)]

        return super().on_a_kink(state, input, within) | changes_abruptly(derivative_and_product, within)
