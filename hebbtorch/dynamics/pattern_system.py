"""Leaky currents on a low-rank J stay within the span of the patterns, the start and the input, so a few coordinates do."""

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
    """In pattern coordinates, unless the cell, noise or a changing input takes the state out of their span."""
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
    """2P + 1 coordinates (κ, a, u), with r = ξᵀκ + a (r(0) − I) + I for a constant input I.

    Each of them obeys the cell's own linear equation: κ under the field Xm, a under none, and u under m.
    The change of coordinates is linear, so every Runge–Kutta method takes the same step here as it would on r. Nothing
    depends on u. It is there because m = u + du/dt, so the solver's interpolant gives the overlaps with no product.
    """

    def __init__(self, equation: Equation, factors: LowRankFactors, start: Start) -> None:
        super().__init__(equation, start)
        initial, held, batch = start.state, start.drive.sample, start.state.shape[:-1]
        self.factors, self.initial, self.held = factors, initial, held
        cue = initial if held is None else initial - held
        self.offset = 0.0 if held is None else rms(held.detach().expand_as(initial))
        self.cue = cue
        zeros, limits = initial.new_zeros((*batch, factors.count)), torch.finfo(initial.dtype)
        self.start = torch.cat([zeros, initial.new_ones((*batch, 1)), zeros], -1)
        # a decays to this and not to zero, because subnormal numbers are slow on many processors.
        self.least_share = limits.tiny / limits.eps
        self.floor = initial.new_full((*batch, 1), self.least_share)
        lengths = rms(factors.post.detach()).expand_as(zeros)
        self.lengths = torch.cat([lengths, rms(cue.detach())[..., None], lengths], -1)

    def _derivative(self, y: Tensor, currents: Tensor) -> Tensor:
        overlaps = self.factors.project(self.equation.output(currents))
        return self.equation.under_field(y, torch.cat([self.factors.mix(overlaps), self.floor, overlaps], -1))

    def state(self, y: Tensor) -> Tensor:
        count = self.factors.count
        currents = self.factors.expand(y[..., :count]).addcmul_(y[..., count : count + 1], self.cue)
        return currents if self.held is None else currents + self.held

    def derivative_under(self, t: float, y: Tensor, input: Tensor | None) -> Tensor:
        return self._derivative(y, self.state(y))

    def with_jacobian(self, t: float, y: Tensor, input: Tensor | None) -> tuple[Tensor, Jacobian]:
        currents = self.state(y)
        return self._derivative(y, currents), self.linearizer.along_run(t, currents, input)

    def size(self, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(y * self.lengths, dim=-1)

    def overlaps_without_state(self, y: Tensor, derivative: Callable[[], Tensor | None]) -> Tensor | None:
        return None if (known := derivative()) is None else (y + known)[..., -self.factors.count :]

    def variance_without_state(self, records: int) -> Callable[[Tensor], Tensor] | None:
        """r = ξᵀκ + a r(0) + (1 − a) I, so its variance is a quadratic form in (κ, a, 1 − a)."""
        count = self.factors.count
        if count > 2 * records or count**2 > 8 * self.factors.neurons:
            return None
        own = [self.initial] if self.held is None else [self.initial, self.held.expand_as(self.initial)]
        form = _covariance(self.factors.post, own)

        def variance(y: Tensor) -> Tensor:
            weights = y[..., : count + 1]
            if self.held is not None:
                weights = torch.cat([weights, 1 - weights[..., -1:]], -1)
            return torch.linalg.vecdot(vecmat(weights, form), weights).clamp_min(0)

        return variance


def _covariance(patterns: Tensor, own: list[Tensor]) -> Tensor:
    """Across neurons, among each member's patterns and its `own` vectors."""
    scale, means = 1 / patterns.shape[-1], patterns.mean(-1, keepdim=True)
    centred = torch.stack(own) - torch.stack(own).mean(-1, keepdim=True)
    shared = patterns @ patterns.mT * scale - means * means.mT
    cross, rows = vecmat(centred, patterns.mT, scale).movedim(0, -2), centred.movedim(0, -2)
    top = torch.cat([shared.expand(*cross.shape[:-2], -1, -1), cross.mT], -1)
    return torch.cat([top, torch.cat([cross, rows @ rows.mT * scale], -1)], -2)
