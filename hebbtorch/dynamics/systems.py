"""A network's equation of motion, in the coordinates that make it cheapest.

Time is in units of τ here and in the solver core, so no constant depends on the user's unit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.products import times
from hebbtorch.couplings.span import Span
from hebbtorch.dynamics.drives import Drive, FunctionDrive
from hebbtorch.model.activations import nonlinearity
from hebbtorch.model.network import Network
from hebbtorch.model.readout import Readout


class System(ABC):
    """dy/dt = slope(t, y), for y of shape (*batch, coordinates). This is all that the solver core sees.

    `offset` is the size of any part of the currents that `y` leaves out. Noise has the shape of `noise_like`.
    """

    start: Tensor
    noise_like: Tensor
    coupling: Coupling
    drive: Tensor | Drive | None
    offset: Tensor | float = 0.0
    has_tangents = False

    @property
    def breaks(self) -> Sequence[float]:
        """The rising times at which the slope may jump or bend."""
        return self.drive.breaks if isinstance(self.drive, Drive) else ()

    @abstractmethod
    def slope(self, t: float, y: Tensor) -> Tensor: ...

    @abstractmethod
    def size(self, y: Tensor) -> Tensor:
        """About the root-mean-square current that `y`, or a difference of two, stands for."""

    @abstractmethod
    def gains(self, t: float, y: Tensor) -> Tensor:
        """Those that tangent vectors meet at `y`."""

    def bend(self, t: float, y: Tensor, slope: Tensor, h: float) -> Tensor:
        """How the `slope` at `y` changes when `y` follows it for the time `h`, while the input stands still."""
        return self.slope(t, y + h * slope) - slope

    def kicked(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        """`y` after noise."""
        return torch.add(y, row, alpha=weight)


class NetworkSystem(System):
    """A system whose coordinates stand for a network's state."""

    def __init__(self, net: Network, coupling: Coupling) -> None:
        self.net, self.coupling, self.phi = net, coupling, nonlinearity(net.activation)

    @abstractmethod
    def state(self, y: Tensor) -> Tensor: ...

    @abstractmethod
    def linearize(self, t: float, y: Tensor) -> tuple[Tensor, Tensor]:
        """The slope, and the gains that tangent vectors meet there."""

    def currents(self, t: float, y: Tensor) -> Tensor:
        """What Φ is applied to."""
        return self.state(y)

    def gains(self, t: float, y: Tensor) -> Tensor:
        return self.phi.gains(self.currents(t, y))

    @cached_property
    def _readout(self) -> Readout:
        return self.net.readout()

    def overlaps_of(self, state: Tensor) -> Tensor:
        span, rates = self.coupling.span, self.net.rates(state)
        return self._readout.overlaps(rates) if span is None else span.project(rates)

    def correlations_of(self, state: Tensor) -> Tensor:
        return self._readout.correlations(self.net.rates(state))

    def overlaps_without_state(self, y: Tensor, slope: Tensor) -> Tensor | None:
        """The overlaps at `y`, if its slope gives them away."""
        return None

    def variance_without_state(self, records: int) -> Callable[[Tensor], Tensor] | None:
        """The variance as a function of `y`, if setting that up pays for so many records."""
        return None


class NeuronSystem(NetworkSystem):
    """The currents themselves as coordinates."""

    def __init__(
        self, net: Network, coupling: Coupling, initial: Tensor, drive: Tensor | Drive | None
    ) -> None:
        super().__init__(net, coupling)
        self.start, self.noise_like, self.drive = initial, initial, drive

    def state(self, y: Tensor) -> Tensor:
        return y

    def _driven(self, t: float, values: Tensor) -> Tensor:
        if self.drive is None:
            return values
        return values + (self.drive if isinstance(self.drive, Tensor) else self.drive(t))

    def slope(self, t: float, y: Tensor) -> Tensor:
        return self._driven(t, self.coupling(self.phi.rates(y)) - y)

    def linearize(self, t: float, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.slope(t, y), self.phi.gains(y)

    def bend(self, t: float, y: Tensor, slope: Tensor, h: float) -> Tensor:
        """With no call of the input, which may draw random numbers or count its calls."""
        return self.coupling(self.phi.rates(y + h * slope) - self.phi.rates(y)) - h * slope

    def size(self, y: Tensor) -> Tensor:
        return rms(y)


class RateSystem(NeuronSystem):
    """The rate form, with the rates as coordinates.

    A change δr moves the currents by δh = J δr, and that obeys the current form's linearisation, with these gains.
    """

    def currents(self, t: float, y: Tensor) -> Tensor:
        return self._driven(t, self.coupling(y))

    def slope(self, t: float, y: Tensor) -> Tensor:
        return self.phi.rates(self.currents(t, y)) - y

    def linearize(self, t: float, y: Tensor) -> tuple[Tensor, Tensor]:
        currents = self.currents(t, y)
        return self.phi.rates(currents) - y, self.phi.gains(currents)

    def bend(self, t: float, y: Tensor, slope: Tensor, h: float) -> Tensor:
        here, ahead = self.coupling(torch.stack([y, y + h * slope]))
        held = (
            self.drive.latest if isinstance(self.drive, FunctionDrive) else self._driven(t, y.new_zeros(()))
        )
        return self.phi.rates(ahead + held) - self.phi.rates(here + held) - h * slope


class PatternSystem(NetworkSystem):
    """2P + 1 coordinates (κ, a, u), with r = ξᵀκ + a (r(0) − I) + I for a constant input I.

        dκ/dt = −κ + Xm        da/dt = −a        du/dt = −u + m

    The change is linear, so every Runge–Kutta method takes the same step here as it would on r. Nothing depends
    on u. It is there because m = u + du/dt, so the solver's interpolant gives the overlaps with no product.
    """

    def __init__(
        self, net: Network, coupling: Coupling, span: Span, initial: Tensor, drive: Tensor | None
    ) -> None:
        super().__init__(net, coupling)
        self.span, self.initial, batch = span, initial, initial.shape[:-1]
        self.drive, cue = drive, initial if drive is None else initial - drive
        self.held, self.offset = drive, 0.0 if drive is None else rms(drive.detach().expand_as(initial))
        self.cued = span.cued(self.phi, cue, drive)
        zeros, limits = initial.new_zeros((*batch, span.count)), torch.finfo(initial.dtype)
        self.start = torch.cat([zeros, initial.new_ones((*batch, 1)), zeros], -1)
        # a decays to this and not to zero, because subnormal numbers are slow on many processors.
        self.floor = initial.new_full((*batch, 1), limits.tiny / limits.eps)
        lengths = rms(span.post.detach()).expand_as(zeros)
        self.lengths = torch.cat([lengths, rms(cue.detach())[..., None], lengths], -1)

    def _slope(self, y: Tensor, overlaps: Tensor) -> Tensor:
        return torch.cat([self.span.mix(overlaps), self.floor, overlaps], -1) - y

    def state(self, y: Tensor) -> Tensor:
        return self.cued.currents(y)

    def slope(self, t: float, y: Tensor) -> Tensor:
        return self._slope(y, self.cued.overlaps(y))

    def linearize(self, t: float, y: Tensor) -> tuple[Tensor, Tensor]:
        overlaps, gains = self.cued.linearize(y)
        return self._slope(y, overlaps), gains

    def size(self, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(y * self.lengths, dim=-1)

    def overlaps_without_state(self, y: Tensor, slope: Tensor) -> Tensor | None:
        return (y + slope)[..., -self.span.count :]

    def variance_without_state(self, records: int) -> Callable[[Tensor], Tensor] | None:
        """r = ξᵀκ + a r(0) + (1 − a) I, so its variance is a quadratic form in (κ, a, 1 − a)."""
        count = self.span.count
        if count > 2 * records or count**2 > 8 * self.span.neurons:
            return None
        own = [self.initial] if self.held is None else [self.initial, self.held.expand_as(self.initial)]
        form = _covariance(self.span.post, own)

        def variance(y: Tensor) -> Tensor:
            weights = y[..., : count + 1]
            if self.held is not None:
                weights = torch.cat([weights, 1 - weights[..., -1:]], -1)
            return torch.linalg.vecdot(times(weights, form), weights).clamp_min(0)

        return variance


def _covariance(patterns: Tensor, own: list[Tensor]) -> Tensor:
    """Across neurons, among each member's patterns and its `own` vectors."""
    scale, means = 1 / patterns.shape[-1], patterns.mean(-1, keepdim=True)
    centred = torch.stack(own) - torch.stack(own).mean(-1, keepdim=True)
    shared = patterns @ patterns.mT * scale - means * means.mT
    cross, rows = times(centred, patterns.mT, scale).movedim(0, -2), centred.movedim(0, -2)
    top = torch.cat([shared.expand(*cross.shape[:-2], -1, -1), cross.mT], -1)
    return torch.cat([top, torch.cat([cross, rows @ rows.mT * scale], -1)], -2)


def rms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1) / math.sqrt(values.shape[-1])


def build_system(
    net: Network, coupling: Coupling, initial: Tensor, drive: Tensor | Drive | None, *, noisy: bool = False
) -> NetworkSystem:
    """Pattern coordinates, unless noise or a changing input drives the state out of their span. Rates never stay in it."""
    if net.form == "rate":
        return RateSystem(net, coupling, initial, drive)
    if coupling.span is not None and not noisy and (drive is None or isinstance(drive, Tensor)):
        return PatternSystem(net, coupling, coupling.span, initial, drive)
    return NeuronSystem(net, coupling, initial, drive)
