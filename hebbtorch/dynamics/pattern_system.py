"""Integrate a low-rank network in the coordinates of its patterns.

Leaky currents under a low-rank J stay within the span of the patterns, the start and a constant input. So a
few coordinates describe the whole state.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import vecmat
from hebbtorch.dynamics.inputs import Start
from hebbtorch.dynamics.systems import NetworkSystem, NeuronSystem
from hebbtorch.model.equation import Equation
from hebbtorch.solvers.system import rms
from hebbtorch.spectra.jacobian import Jacobian


def build_system(equation: Equation, start: Start) -> NetworkSystem:
    """Return a `PatternSystem` if the state stays in the span that it describes, or else a `NeuronSystem`."""
    factors = equation.coupling.factors
    if (
        factors is not None
        and start.drive.is_constant
        and not start.noise_levels
        and equation.is_leaky_integrator
    ):
        return PatternSystem(equation, factors, start)
    return NeuronSystem(equation, start)


class PatternSystem(NetworkSystem):
    """A network in 2P + 1 coordinates (κ, a, u), with r = ξᵀκ + a (r(0) − I) + I for a constant input I.

    Each coordinate obeys the cell's own linear equation, where m are the overlaps:

        dκ/dt = −κ + X m        da/dt = −a        du/dt = −u + m

    The change of coordinates is linear, so every Runge–Kutta method takes the same step here as it would on
    r. Nothing depends on u. It is there because m = u + du/dt, so the solver's interpolant gives the overlaps
    without a product with the patterns.
    """

    def __init__(self, equation: Equation, factors: LowRankFactors, start: Start) -> None:
        super().__init__(equation, start)
        initial = start.state
        constant_input = start.drive.sample
        batch = start.state.shape[:-1]
        self.factors, self.initial, self.constant_input = factors, initial, constant_input
        cue = initial if constant_input is None else initial - constant_input
        self.offset = 0.0 if constant_input is None else rms(constant_input.detach().expand_as(initial))
        self.cue = cue
        zeros = initial.new_zeros((*batch, factors.count))
        limits = torch.finfo(initial.dtype)
        self.start = torch.cat([zeros, initial.new_ones((*batch, 1)), zeros], -1)
        # a decays to this and not to zero, because subnormal numbers are slow on many processors.
        self.least_share = limits.tiny / limits.eps
        self.floor = initial.new_full((*batch, 1), self.least_share)
        lengths = rms(factors.post.detach()).expand_as(zeros)
        self.lengths = torch.cat([lengths, rms(cue.detach())[..., None], lengths], -1)

    def _derivative(self, y: Tensor, currents: Tensor) -> Tensor:
        overlaps = self.factors.project(self.equation.output(currents))
        return self.equation.derivative_given_field(
            y, torch.cat([self.factors.mix(overlaps), self.floor, overlaps], -1)
        )

    def state(self, y: Tensor) -> Tensor:
        count = self.factors.count
        currents = self.factors.expand(y[..., :count]).addcmul_(y[..., count : count + 1], self.cue)
        return currents if self.constant_input is None else currents + self.constant_input

    def derivative_with_input(self, t: float, y: Tensor, input: Tensor | None) -> Tensor:
        return self._derivative(y, self.state(y))

    def with_jacobian(self, t: float, y: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        currents = self.state(y)
        return self._derivative(y, currents), self.linearizer.along_run(t, currents, input)

    def size(self, y: Tensor) -> Tensor:
        """The root mean square of the currents, estimated as if the patterns and the cue were orthogonal."""
        return torch.linalg.vector_norm(y * self.lengths, dim=-1)

    def overlaps_without_state(self, y: Tensor, derivative: Callable[[], Tensor | None]) -> Tensor | None:
        return None if (known := derivative()) is None else (y + known)[..., -self.factors.count :]

    def variance_without_state(self, records: int) -> Callable[[Tensor], Tensor] | None:
        """Since r = ξᵀκ + a r(0) + (1 − a) I, its variance is a quadratic form in (κ, a, 1 − a)."""
        count = self.factors.count
        if count > 2 * records or count**2 > 8 * self.factors.neurons:
            return None
        extra = (
            [self.initial]
            if self.constant_input is None
            else [self.initial, self.constant_input.expand_as(self.initial)]
        )
        form = _covariance(self.factors.post, extra)

        def variance(y: Tensor) -> Tensor:
            weights = y[..., : count + 1]
            if self.constant_input is not None:
                weights = torch.cat([weights, 1 - weights[..., -1:]], -1)
            return torch.linalg.vecdot(vecmat(weights, form), weights).clamp_min(0)

        return variance


def _covariance(patterns: Tensor, extra: list[Tensor]) -> Tensor:
    """The covariance matrix, across neurons, of each member's patterns followed by the vectors `extra`."""
    scale, means = 1 / patterns.shape[-1], patterns.mean(-1, keepdim=True)
    centred = torch.stack(extra) - torch.stack(extra).mean(-1, keepdim=True)
    shared = patterns @ patterns.mT * scale - means * means.mT
    cross = vecmat(centred, patterns.mT, scale).movedim(0, -2)
    rows = centred.movedim(0, -2)
    top = torch.cat([shared.expand(*cross.shape[:-2], -1, -1), cross.mT], -1)
    return torch.cat([top, torch.cat([cross, rows @ rows.mT * scale], -1)], -2)
