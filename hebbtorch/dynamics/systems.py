"""A network's equation of motion, in the coordinates that make it cheapest.

Time is in units of τ here and in the solver core, so no constant depends on the user's unit.
"""

import math
from collections.abc import Callable
from typing import Protocol, TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch.model import tuned
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.network import Network, as_state
from hebbtorch.model.products import DenseProduct, LowRankProduct

Input: TypeAlias = ArrayLike | Callable[[Tensor], ArrayLike] | None
Product: TypeAlias = DenseProduct | LowRankProduct
Drive: TypeAlias = Tensor | Callable[[float], Tensor] | None

MEMORY_BOUND = (
    16  # with fewer states than this for each network, a product costs as much as reading the matrix
)
_WORKING_STATES = 16  # state-sized tensors that a step may hold at once


class System(Protocol):
    """dy/dt = slope(t, y), for y of shape (*batch, coordinates)."""

    start: Tensor

    def slope(self, t: float, y: Tensor) -> Tensor: ...

    def size(self, y: Tensor) -> Tensor:
        """The root-mean-square current that `y`, or a difference of two, stands for."""


class NeuronSystem:
    """The currents themselves as coordinates."""

    def __init__(self, net: Network, product: Product, initial: Tensor, drive: Drive) -> None:
        self.activation, self.product, self.start, self.drive = (
            tuned.activation(net.activation),
            product,
            initial,
            drive,
        )

    def currents(self, y: Tensor) -> Tensor:
        return y

    def pull(self, t: float, y: Tensor, rates: Tensor) -> Tensor:
        """The slope, for rates that are already known."""
        slope = self.product(rates) - y
        if self.drive is None:
            return slope
        return slope + (self.drive if isinstance(self.drive, Tensor) else self.drive(t))

    def slope(self, t: float, y: Tensor) -> Tensor:
        return self.pull(t, y, self.activation(y))

    def size(self, y: Tensor) -> Tensor:
        return rms(y)


class PatternSystem:
    """P + 1 coordinates (κ, a), with r = ξᵀκ + a (r(0) − I) + I for a constant input I.

    They obey dκ/dt = −κ + Xm and da/dt = −a. The change is linear, so every Runge–Kutta method
    takes the same step here as it would on r.
    """

    def __init__(self, net: Network, product: LowRankProduct, initial: Tensor, drive: Tensor | None) -> None:
        self.activation, self.product, self.drive = tuned.activation(net.activation), product, drive
        self.cue = initial if drive is None else initial - drive
        batch, count = initial.shape[:-1], product.patterns.shape[-2]
        self.start = torch.cat([initial.new_zeros((*batch, count)), initial.new_ones((*batch, 1))], -1)
        lengths = rms(product.patterns.detach()).expand(*batch, count)
        self.lengths = torch.cat([lengths, rms(self.cue.detach())[..., None]], -1)

    def currents(self, y: Tensor) -> Tensor:
        # a decays for ever, and subnormal numbers are slow on many processors.
        a = torch.nn.functional.hardshrink(y[..., -1:], torch.finfo(y.dtype).tiny)
        r = self.product.expand(y[..., :-1]).addcmul_(a, self.cue)
        return r if self.drive is None else r + self.drive

    def pull(self, t: float, y: Tensor, rates: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.product.mix(self.product.project(rates)), (0, 1)) - y

    def slope(self, t: float, y: Tensor) -> Tensor:
        return self.pull(t, y, self.activation(self.currents(y)))

    def size(self, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(y * self.lengths, dim=-1)


def rms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1) / math.sqrt(values.shape[-1])


def prepare(net: Network, initial: ArrayLike, input: Input, name: str = "initial") -> tuple[Tensor, Drive]:
    """Check a start and an input, and broadcast the start over the whole batch."""
    state = as_state(net, name, initial)

    def as_input(value: ArrayLike, *, finite: bool) -> Tensor:
        return _checks.tensor("input", value, dtype=net.dtype, device=net.device, finite=finite)

    drive: Drive = None
    batch = _checks.broadcast(name, state.shape[:-1], net.batch_shape)
    if input is not None:
        first = as_input(input(state.new_zeros(())) if callable(input) else input, finite=True)
        if first.shape[-1:] not in ((), (1,), (net.neurons,)):
            raise ValueError(
                f"input has shape {tuple(first.shape)}. Pass one that broadcasts to (*batch, {net.neurons})."
            )
        batch = _checks.broadcast("input", first.shape[:-1], batch)
        drive = (
            (lambda t: as_input(input(state.new_full((), t * net.tau)), finite=False))
            if callable(input)
            else first
        )
    _memory.require("States", (*batch, net.neurons), state, "Run a smaller batch.", copies=_WORKING_STATES)
    return state.expand(*batch, -1), drive


def cheapest_product(net: Network, batch: torch.Size, evaluations: float) -> Product:
    """Rank-P products, unless forming J repays itself over this many evaluations of a batch of states."""
    if isinstance(net, HebbianNetwork):
        n, p = net.neurons, net.num_patterns
        saved = evaluations * max(batch.numel() / net.batch_shape.numel(), MEMORY_BOUND) * (2 * n * p - n * n)
        if saved <= n * n * p or not _memory.fits((*net.batch_shape, n, n), net.patterns, 2 + 3 * net.alpha):
            return tuned.product(net._product(reused=True), batch, evaluations)
    return DenseProduct(net.coupling())


def build_system(
    net: Network, product: Product, initial: Tensor, drive: Drive, *, noisy: bool = False
) -> NeuronSystem | PatternSystem:
    """Pattern coordinates, unless noise or a changing input drives the state out of their span."""
    if isinstance(product, LowRankProduct) and not noisy and (drive is None or isinstance(drive, Tensor)):
        return PatternSystem(net, product, initial, drive)
    return NeuronSystem(net, product, initial, drive)
