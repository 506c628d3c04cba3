"""A network's equation as a `System` for the solvers.

Time is in units of τ, so that no constant in a solver depends on the user's unit.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from hebbtorch import _seeding
from hebbtorch.couplings.products import vecmat
from hebbtorch.dynamics.inputs import Start
from hebbtorch.model.equation import Equation
from hebbtorch.solvers.system import System, rms
from hebbtorch.spectra.jacobian import Jacobian
from hebbtorch.spectra.krylov import ritz_values
from hebbtorch.spectra.linearizer import Linearizer, linearizer_of

# In step control, the first variable counts as at least this many rounding errors of the largest variable.
FAINTEST = 1000
_KRYLOV = 40  # Arnoldi steps for an estimate of the eigenvalues


class NetworkSystem(System):
    """A system whose coordinates `y` describe a network's state."""

    def __init__(self, equation: Equation, start: Start) -> None:
        self.equation, self.drive, self.breaks = equation, start.drive, start.drive.breaks
        self.noise_levels = start.noise_levels
        self.decay_rate = (
            0.0 if equation.calls_network or equation.linearization.unit_gain_blocks is None else 1.0
        )

    @abstractmethod
    def state(self, y: Tensor) -> Tensor:
        """The network's state at the coordinates `y`."""

    def input_at(self, t: float) -> Tensor | None:
        return self.drive(t)

    def derivative(self, t: float, y: Tensor) -> Tensor:
        return self.derivative_with_input(t, y, self.drive(t))

    @abstractmethod
    def with_jacobian(self, t: float, y: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        """Return both the derivative and the Jacobian at `y`."""

    @cached_property
    def linearizer(self) -> Linearizer:
        return linearizer_of(self.equation)

    def input_for_jacobian(self, t: float) -> Tensor | None:
        """The input at `t` if the Jacobian depends on it, and otherwise None.

        A user's function is not called needlessly, since it may draw random numbers or count its calls.
        """
        return self.drive(t) if self.equation.needs_input else None

    def jacobian(self, t: float, y: Tensor) -> Jacobian:
        return self.linearizer.along_run(t, self.state(y), self.input_for_jacobian(t))

    def eigenvalues(self, t: float, y: Tensor, members: Tensor) -> Tensor | None:
        """Estimate them by Arnoldi's method, except in a deferred network, which would store every product."""
        return (
            None if self.equation.coupling.grows else ritz_values(self.jacobian(t, y), _KRYLOV, members) - 1
        )

    def probe_vector(self) -> Tensor:
        """Return a random unit tangent vector, with extra weight on the fastest modes.

        A reduced Jacobian omits directions that evolve like one uncoupled neuron. The vector's last
        coordinates are the variables of such a neuron.
        """
        jacobian = self.linearizer.without_state_along_run(self.start.shape[:-1])
        drawn = _seeding.sample(_seeding.gaussian, 0, "probe", (), (jacobian.width,), self.start)
        random = normalize(drawn, dim=-1).expand(*jacobian.batch, -1)
        # A single fast mode among thousands would go unnoticed in a random vector.
        fast = normalize(jacobian.apply(jacobian.apply(random, 1), 1), dim=-1)
        omitted = 0 if jacobian.omitted is None else jacobian.omitted.block.shape[-1]
        return normalize(pad(random + fast / 2, (0, omitted), value=0.5), dim=-1)

    def linearized(self, t: float, y: Tensor) -> Callable[[Tensor], Tensor]:
        jacobian = self.jacobian(t, y)
        if jacobian.omitted is None:
            return jacobian.apply
        block, width = jacobian.omitted.block.mT, jacobian.width
        return lambda v: torch.cat([jacobian.apply(v[..., :width]), vecmat(v[..., width:], block)], -1)

    def latest_input(self) -> Tensor | None:
        return self.drive.latest

    def input_sensitivity(self, times: Sequence[float]) -> Tensor | None:
        return self.drive.sensitivity(times)

    def overlaps_without_state(self, y: Tensor, derivative: Callable[[], Tensor | None]) -> Tensor | None:
        """The overlaps, if they follow from `y` and its derivative without the full state. Otherwise None."""
        return None

    def variance_without_state(self, records: int) -> Callable[[Tensor], Tensor] | None:
        """Return the variance as a function of `y`, or None if building it would not pay for `records` uses."""
        return None


class NeuronSystem(NetworkSystem):
    """A system whose coordinates are the network's state itself."""

    def __init__(self, equation: Equation, start: Start) -> None:
        super().__init__(equation, start)
        self.start = start.state
        self.noise_like = start.noise_levels.rows_like(start.state)

    def state(self, y: Tensor) -> Tensor:
        return y

    def derivative_with_input(self, t: float, y: Tensor, input: Tensor | None) -> Tensor:
        return self.equation.derivative(t, y, input)

    def with_jacobian(self, t: float, y: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        return self.linearizer.with_derivative(t, y, input)

    def directional_derivative(self, t: float, y: Tensor, derivative: Tensor, h: float) -> Tensor:
        """Find the change of the derivative without calling a user's input function again.

        If the input only adds to the derivative, it cancels, and the change of the recurrent field is enough.
        """
        equation, ahead = self.equation, torch.add(y, derivative, alpha=h)
        if not equation.needs_input:
            change = equation.field_change(y, ahead)
            return equation.derivative_given_field(ahead, change) - equation.derivative_given_field(
                y, equation.like
            )
        if (latest := self.drive.latest) is None:
            return equation.derivative(t, ahead, self.drive(t)) - derivative
        here = equation.derivative(t, y, latest)
        return equation.derivative(t, ahead, latest) - here

    def add_noise(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        return self.noise_levels.add(y, row, weight)

    def error_weights(self, y: Tensor) -> Tensor | None:
        """Scale each variable that is larger than the first down to the first's size.

        Otherwise a variable near 1, such as synaptic resources, would hide the error of a faint current. The
        first variable counts as no smaller than the effect that rounding in the others has on it.
        """
        count, limits = len(self.equation.cell.variables), torch.finfo(y.dtype)
        if count == 1:
            return None
        sizes = rms(y.unflatten(-1, (count, -1)))
        first = (
            sizes[..., :1]
            .maximum(FAINTEST * limits.eps * sizes.amax(-1, keepdim=True))
            .clamp_min(limits.tiny)
        )
        return (first / sizes.maximum(first)).nan_to_num(1).repeat_interleave(y.shape[-1] // count, -1)
