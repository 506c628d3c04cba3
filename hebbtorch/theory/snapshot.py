"""A law's parameters at one moment: checked, moved to the CPU, and scaled for the solvers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.model.populations import Populations
from hebbtorch.model.rules import Rule
from hebbtorch.theory import atoms
from hebbtorch.theory.averages import Distribution, abs_squared, empirical
from hebbtorch.theory.boundary import differentiable_extreme
from hebbtorch.theory.equations import Equations
from hebbtorch.theory.gains import GaussianCurrents, OwnGains
from hebbtorch.theory.heights import Height
from hebbtorch.theory.loops import Loops
from hebbtorch.theory.mixture import Mixture, perron_root
from hebbtorch.theory.outliers import differentiable_outliers
from hebbtorch.theory.solutions import Solutions
from hebbtorch.theory.symbols import MAX_LAG, LagSymbol, ValueSymbol


class Units(NamedTuple):
    """The scales of J, of the gains and of the symbol that the equations call 1, and the feedback loops."""

    strength: float
    gain: float
    symbol: float
    loops: Loops


class Snapshot:
    """A law's parameters at one moment, with the equations that they give.

    `variance` and `shift` are those of the populations, (K, K) and (K,). If no parameter has changed since
    the `previous` snapshot, this one takes over its equations and solutions.

    The equations are scaled so that their w = 1 is the user's w = `unit`. If the whole bulk lies at the
    origin, `unit` is zero and there are no equations.
    """

    def __init__(
        self,
        rule: Rule | Tensor,
        alpha: float | Tensor,
        gains: Sequence[OwnGains],
        populations: Populations,
        variance: Tensor,
        shift: Tensor,
        previous: "Snapshot | None" = None,
    ) -> None:
        self.lags: list[int] | None
        self.lags, symbol = rule.terms() if isinstance(rule, Rule) else (None, rule)
        if self.lags and (longest := max(self.lags, key=abs)) and abs(longest) > MAX_LAG:
            raise ValueError(
                f"The rule has lag {longest}, and the theory supports lags up to ±{MAX_LAG}. "
                "Lower the depth, or pass samples of rule.symbol to SpectralLaw.from_symbol."
            )
        if not _checks.positive("alpha", alpha, or_zero=bool(variance.any() or populations.mean.any())):
            symbol, alpha = 0 * symbol, 1.0  # a load of zero acts as any load with a zero rule
        self.currents = [each if isinstance(each, GaussianCurrents) else None for each in gains]
        sources = [
            each.variance if isinstance(each, GaussianCurrents) else [1.0] if each is None else each
            for each in gains
        ]
        devices = [
            part.device for part in (symbol, alpha, *sources, variance, shift) if isinstance(part, Tensor)
        ]
        self.device = next((device for device in devices if device.type != "cpu"), devices[0])
        kind = torch.complex128 if self.lags is None else torch.float64
        self.parameters = (
            _checks.tensor("The rule", symbol, dtype=kind, device="cpu").resolve_conj(),
            _checks.tensor("alpha", alpha, dtype=torch.float64, device="cpu").reshape(()),
            variance.cpu(),
            shift.cpu(),
            *(_checks.tensor("gains", source, dtype=torch.float64, device="cpu") for source in sources),
        )
        self.tables = (populations.shares, populations.receives, populations.sends, populations.mean)
        activations = [each and each._fingerprint() for each in self.currents]
        self.key: list[object] = [
            self.lags,
            activations,
            *(part.tolist() for part in (*self.parameters, *self.tables)),
        ]
        known = previous if previous is not None and previous.key == self.key else None
        self.units: Units = known.units if known else self._units()
        self.unit = self.units.strength * self.units.gain
        self._solutions: Solutions | None = known._solutions if known else None
        if not known and self.unit and len(populations) > 1 and shift.any():
            atoms.require_no_lines(self.detached)

    def _symbol(self, values: Tensor) -> LagSymbol | ValueSymbol:
        return ValueSymbol(values) if self.lags is None else LagSymbol(self.lags, values)

    def _gains(self, sources: Sequence[Tensor], unit: float) -> list[Distribution]:
        return [
            empirical(source / unit) if currents is None else currents._distribution(source, unit)
            for source, currents in zip(sources, self.currents, strict=True)
        ]

    def _units(self) -> Units:
        weights, alpha, variance, shift, *sources = (part.detach() for part in self.parameters)
        shares, receives, sends, _ = (table.numpy() for table in self.tables)
        symbol, gains = self._symbol(weights), self._gains(sources, 1)
        mean = shares @ [each.mean(torch.real).real for each in gains]
        active = [bool(each.values.any()) for each in gains]
        if not mean > 0 and any(active):
            raise ValueError(
                f"The gains have mean {mean:g}, and the theory needs a positive one. Negate both the gains and the rule."
            )
        largest, hebbian = symbol.values.abs().max().item(), np.outer(receives, sends) * active
        loops = Loops(((variance.numpy() > 0) & active) | (hebbian * largest != 0))
        feedback, disorder = shares @ np.abs(hebbian.diagonal()), variance.numpy() * loops.share_a_loop
        power = alpha.item() * symbol.mean(abs_squared).real * hebbian**2 * loops.share_a_loop
        strength = max(largest * feedback, math.sqrt(perron_root(torch.from_numpy(disorder * shares))))
        strength = strength or math.sqrt(perron_root(torch.from_numpy((power + disorder) * shares)))
        if not strength and shift.any() and any(active):
            raise ValueError(
                "With a zero rule and no disorder, the eigenvalues are just the shift times the gains. Add either."
            )
        return Units(
            float(strength), float(mean), float(strength / feedback if feedback else largest or 1), loops
        )

    def _equations(
        self, symbol: Tensor, alpha: Tensor, variance: Tensor, shift: Tensor, *gains: Tensor
    ) -> Equations:
        """Build the scaled equations from tensors in the order of `parameters`."""
        strength, gain, symbol_unit, loops = self.units
        with torch.inference_mode(False):  # autograd saves them for the Jacobians
            shares, receives, sends, mean = (table.clone() for table in self.tables)
            alpha, tables = alpha.clone(), (variance / strength**2, shift / strength, mean / strength)
            receives = receives * symbol_unit / strength
        mixture = Mixture(
            shares, self._gains(gains, gain), receives, sends, *tables, loops, bool(symbol.any())
        )
        return Equations(self._symbol(symbol / symbol_unit), mixture, alpha)

    @property
    def solutions(self) -> Solutions:
        if self._solutions is None:
            with torch.inference_mode(False):  # they outlive the caller's mode
                self._solutions = Solutions(self._equations(*(p.detach().clone() for p in self.parameters)))
        return self._solutions

    @property
    def detached(self) -> Equations:
        """The equations that the solvers work on, cut off from the parameters' graph."""
        return self.solutions.equations

    def attached(self) -> Equations:
        """The same equations, differentiable in the parameters."""
        wanted = torch.is_grad_enabled() and any(part.requires_grad for part in self.parameters)
        return self._equations(*self.parameters) if wanted else self.detached

    def scalar(self, value: float) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.device)

    def zero_fraction(self) -> float:
        return atoms.share_at_zero(self.detached) if self.unit else 1.0

    def moved_atoms(self) -> Tensor:
        """The atoms that are not at zero."""
        if not self.unit or not self.detached.mixture.shift.any():
            return torch.zeros(0, dtype=torch.float64, device="cpu")
        return self.unit * atoms.moved_atoms(self.detached, self.attached().mixture)

    def outliers(self) -> Tensor:
        """The outliers in the user's units, on the CPU, the rightmost first."""
        shares, _, _, mean = self.tables
        if not mean.any():
            return torch.zeros(0, dtype=torch.complex128, device="cpu")
        if self.unit:
            return self.unit * differentiable_outliers(
                self.solutions.outliers, self.detached, self.attached()
            )
        gains = torch.stack([each.values.real @ each.weights for each in self._gains(self.parameters[4:], 1)])
        values = torch.linalg.eigvals(mean * shares * gains)  # with no bulk, the mean couplings are all of J
        values = values[values.abs() > 1e-7 * (mean * shares * gains).abs().max()]
        return values[np.lexsort((-values.detach().imag.numpy(), -values.detach().real.numpy()))]

    def extreme(self, height: Height, *, outliers: bool = True) -> Tensor:
        """The eigenvalue with the largest `height`, on the CPU. Only its height has the right gradient.

        `height` takes w in the equations' units, and the result is in the user's.
        """
        # This zero is part of the parameters' graph, so that `backward` works even if the result is constant.
        zero = sum(0 * part.real.sum() for part in self.parameters) + torch.zeros(
            1, dtype=torch.complex128, device="cpu"
        )
        found = [self.moved_atoms(), *([self.outliers()] if outliers else [])]
        if self.unit:
            found.append(
                self.unit
                * differentiable_extreme(
                    self.solutions.extreme(height), height, self.detached, self.attached()
                )
            )
        points = torch.cat([*found, zero])
        heights = height(points.detach().numpy() / (self.unit or 1))[0]
        if heights[-1] >= heights.max() and self._reaches_zero():
            return zero[0]
        return points[heights[:-1].argmax()] + zero[0]

    def _reaches_zero(self) -> bool:
        """Whether there are eigenvalues at zero, or arbitrarily near it."""
        if self.zero_fraction() > 0 or any(each and each._approaches_zero() for each in self.currents):
            return True
        mixture = self.detached.mixture
        return self.detached.load == 1 and not (mixture.variance.any() or mixture.shift.any())

    def lies_on_a_line(self) -> bool:
        """Whether the spectrum has no area.

        That needs no disorder, a symbol on a line through the origin, and one sign in the gains or along that
        line.
        """
        if self.unit == 0:
            return True
        mixture, values = self.detached.mixture, self.detached.symbol.values
        if mixture.looped_variance.any():
            return False
        gains = torch.cat(
            [c * each.values.real for c, each in zip(mixture.feedback, mixture.gains, strict=True)]
        )
        one_sign, turned = bool(gains.min() >= 0 or gains.max() <= 0), values / values[values.abs().argmax()]
        if not self.detached.moves_whole:  # it then stays on a line only if that is the real axis
            return one_sign and bool(values.imag.abs().max() < 100 * atoms.ROUNDING)
        one_sign = one_sign or bool(turned.real.min() >= -atoms.ROUNDING)
        return one_sign and bool(turned.imag.abs().max() < 100 * atoms.ROUNDING)
