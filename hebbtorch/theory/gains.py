"""Distributions of the gains φ = Φ′(r)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.cells import activations
from hebbtorch.cells.activations import Activation
from hebbtorch.model.populations import Populations
from hebbtorch.theory.averages import Curve, Distribution, empirical

_TAIL = 8.0  # standard deviations; the weight beyond is 1e-15


class GaussianCurrents:
    """The distribution of the gains φ = Φ′(r) in neurons whose currents r are Gaussian with mean zero.

    Pass it as `gains` to `SpectralLaw`, for the spectrum of the Jacobian in a chaotic state.
    `MeanField.steady_state` predicts the variance. If Φ′ jumps anywhere but at zero, averages are accurate to
    about 1% only.

    Args:
        variance: The variance of the currents, zero or more. It may be a tensor that requires gradients.
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise function of a tensor.

    Attributes:
        variance: The variance, as a tensor.
        activation: Φ, as a function.

    Examples:
        >>> gains = ht.GaussianCurrents(variance=1.0)
        >>> round(gains.moment(1).item(), 4)  # the mean of 1 − tanh²(r)
        0.6057
    """

    def __init__(self, variance: float | Tensor, activation: str | Activation = "tanh") -> None:
        exact = _checks.positive("variance", variance, or_zero=True)
        like = torch.empty(0, dtype=torch.float64, device="cpu")
        self.variance = variance if isinstance(variance, Tensor) else like.new_tensor(exact)
        self.activation = activations.resolve_for_theory(activation)

    def moment(self, order: int) -> Tensor:
        """Compute the moment ⟨φ^order⟩ of the gains, by quadrature.

        Args:
            order: The power, a whole number from 0 up.

        Returns:
            A float64 scalar, which is differentiable in the variance.
        """
        gains = self._distribution(self.variance.to("cpu", torch.float64))
        power = _checks.integer("order", order, minimum=0)
        return (gains.values.real**power @ gains.weights).to(self.variance.device)

    def _gains(self, currents: Tensor) -> Tensor:
        return activations.derivative(activations.on_host(self.activation), currents)

    def _distribution(self, variance: Tensor, unit: float = 1.0) -> Distribution:
        """The distribution of φ/`unit`, as nodes and weights for quadrature."""

        def gain(currents: Tensor) -> Tensor:
            return self._gains(currents) / unit

        if variance == 0:
            return empirical(gain(variance.detach().reshape(1)))
        deviation = variance.reshape(()).sqrt()
        # Currents are deviation · core · sinh(t): even steps where Φ′ changes, and wider ones in the tails.
        core = min(1.0, 1 / deviation.item())
        end = math.asinh(_TAIL / core)
        # If Φ′ is even, the positive currents stand for both signs.
        probe = torch.linspace(0.01, _TAIL, 64, dtype=torch.float64, device="cpu") * deviation.item()
        folds = 2 if torch.allclose(gain(probe), gain(-probe), rtol=1e-14, atol=0) else 1

        def density(t: Tensor) -> Tensor:
            return folds * core * t.cosh() * torch.exp(-((core * t.sinh()) ** 2) / 2) / math.sqrt(2 * math.pi)

        panels = math.ceil(5 * end) * 2 // folds
        return Curve(
            lambda t: gain(deviation * core * t.sinh()), density, 0 if folds == 2 else -end, end, panels
        )

    def _fingerprint(self) -> tuple[object, list[float]]:
        """A value that changes when the activation is replaced or trained, so that a law solves again."""
        probe = torch.linspace(-3, 3, 64, dtype=torch.float64, device="cpu").sinh()
        return self.activation, self._gains(probe).tolist()

    def _approaches_zero(self) -> bool:
        """Whether the gains come arbitrarily near zero in the far tails."""
        far = torch.tensor([-50.0, 50.0], dtype=torch.float64, device="cpu")
        return bool(self.variance > 0) and bool(self._gains(far).abs().min() < 1e-3)

    def __repr__(self) -> str:
        return f"GaussianCurrents(variance={self.variance.item():g})"


OwnGains: TypeAlias = Tensor | GaussianCurrents | None  # those of one population
Gains: TypeAlias = ArrayLike | GaussianCurrents | Sequence[ArrayLike | GaussianCurrents | None] | None
"""The gains φ = Φ′(r) of the neurons, in any form that `SpectralLaw` takes.

- None stands for φ = 1, which gives the spectrum of J itself.
- An array of shape `(N,)` has the gains of one state, as from `net.gains(state)`.
- `GaussianCurrents` gives those of Gaussian currents.
- With populations, a list has an entry for each: a number, its neurons' gains, `GaussianCurrents` or None.

The mean gain must be positive, unless all gains are zero.
"""


def checked_gains(gains: Gains, populations: Populations | None) -> OwnGains | list[OwnGains]:
    """Check `gains`, and turn arrays into tensors. A tensor stays the same object, so that a law follows it."""
    if populations is not None and isinstance(gains, list | tuple):
        return [_checked(each, least_axes=0) for each in gains]
    return _checked(gains, least_axes=1)


def _checked(gains: Any, least_axes: int) -> OwnGains:
    if gains is None or isinstance(gains, GaussianCurrents):
        return gains
    measured = _checks.tensor("gains", gains, dtype=torch.float64)
    if not least_axes <= measured.ndim <= 1 or not measured.numel():
        raise ValueError(f"gains has shape {tuple(measured.shape)}. Pass those of one state, (N,).")
    return gains if isinstance(gains, Tensor) else measured


def by_population(gains: OwnGains | list[OwnGains], populations: Populations) -> list[OwnGains]:
    """Give each population its gains. A tensor holds one number for each, or those of all N neurons."""
    if isinstance(gains, Tensor):
        if len(gains) == len(populations):
            return list(gains.split(1))
        return [gains[block] for block in populations.slices(len(gains)).values()]
    if not isinstance(gains, list):
        return [gains] * len(populations)
    if len(gains) != len(populations):
        raise ValueError(
            f"gains has {len(gains)} entries, but there are {len(populations)} populations. Pass one for each."
        )
    return [each.flatten() if isinstance(each, Tensor) else each for each in gains]
