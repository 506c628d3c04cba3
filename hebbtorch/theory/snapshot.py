"""A law's parameters at one moment: checked, moved to the CPU, and scaled for the solvers."""

from functools import cached_property

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.model.rules import Rule
from hebbtorch.theory.averages import Atoms, atoms_of
from hebbtorch.theory.equations import Equations
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.symbols import MAX_LAG, LagSymbol, ValueSymbol

_ROUNDING = 1e-14  # a symbol value this small beside the largest is a zero that was computed


class Snapshot:
    """`unit` is the w that the equations call 1. It is zero if the whole spectrum is."""

    def __init__(
        self, rule: Rule | Tensor, alpha: float | Tensor, gains: Tensor | GaussianCurrents | None
    ) -> None:
        self.lags: list[int] | None
        self.lags, symbol = rule.terms() if isinstance(rule, Rule) else (None, rule)
        if self.lags and (longest := max(self.lags, key=abs)) and abs(longest) > MAX_LAG:
            raise ValueError(
                f"The rule has lag {longest}, and the theory supports lags up to ±{MAX_LAG}. "
                "Lower the depth, or pass samples of rule.symbol to SpectralLaw.from_symbol."
            )
        _checks.positive("alpha", alpha)
        self.currents = gains if isinstance(gains, GaussianCurrents) else None
        gain_source = (
            gains.variance if isinstance(gains, GaussianCurrents) else [1.0] if gains is None else gains
        )
        devices = [part.device for part in (symbol, alpha, gain_source) if isinstance(part, Tensor)]
        self.device = next((device for device in devices if device.type != "cpu"), devices[0])
        kind = torch.complex128 if self.lags is None else torch.float64
        self.parameters = (
            _checks.tensor("The rule", symbol, dtype=kind, device="cpu").resolve_conj(),
            _checks.tensor("gains", gain_source, dtype=torch.float64, device="cpu"),
            _checks.tensor("alpha", alpha, dtype=torch.float64, device="cpu").reshape(()),
        )
        self.symbol_unit, self.gain_unit = 1.0, 1.0
        raw = self._equations(*(part.detach() for part in self.parameters))
        self.symbol_unit = raw.symbol.values.abs().max().item()
        self.gain_unit = raw.gains.mean(torch.real).real
        if not self.gain_unit > 0 and raw.gains.values.any():
            raise ValueError(
                f"The gains have mean {self.gain_unit:g}, and the theory needs a positive one. "
                "Negate both the gains and the rule."
            )
        self.unit = self.symbol_unit * self.gain_unit

    def _equations(self, symbol: Tensor, gains: Tensor, alpha: Tensor) -> Equations:
        symbol = symbol / self.symbol_unit
        distribution: Atoms = (
            atoms_of(gains / self.gain_unit)
            if self.currents is None
            else self.currents._distribution(gains, self.gain_unit)
        )
        with torch.inference_mode(False):  # autograd saves α for the Jacobians
            alpha = alpha.clone()
        return Equations(
            ValueSymbol(symbol) if self.lags is None else LagSymbol(self.lags, symbol), distribution, alpha
        )

    @cached_property
    def fixed(self) -> Equations:
        """The equations that the solvers work on, cut off from the parameters' graph."""
        return self._equations(*(part.detach() for part in self.parameters))

    def live(self) -> Equations:
        """The same equations, differentiable in the parameters."""
        wanted = torch.is_grad_enabled() and any(part.requires_grad for part in self.parameters)
        return self._equations(*self.parameters) if wanted else self.fixed

    def key(self) -> list[object]:
        return [self.lags, *(part.tolist() for part in self.parameters)]

    def scalar(self, value: float) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.device)

    def zero(self) -> Tensor:
        """A zero that stays in the parameters' graph."""
        return self.scalar(0.0) + sum(0 * part.real.sum().to(self.device) for part in self.parameters)

    def zero_fraction(self) -> float:
        if self.unit == 0:
            return 1.0
        equations = self.fixed
        null = 0.0 if self.lags else equations.symbol.mean(lambda x: x.abs() < _ROUNDING).real
        return max(1 - equations.load * (1 - null), equations.gains.mean(lambda gain: gain == 0).real)

    def reaches_zero(self) -> bool:
        """Whether there are eigenvalues at zero, or arbitrarily near it."""
        fades = self.currents is not None and self.currents._fades()
        return self.zero_fraction() > 0 or self.fixed.load == 1 or fades

    def lies_on_a_line(self) -> bool:
        if self.unit == 0:
            return True
        values, gains = self.fixed.symbol.values, self.fixed.gains.values.real
        turned = values / values[values.abs().argmax()]
        one_sign = bool(gains.min() >= 0) or bool(turned.real.min() >= -_ROUNDING)
        return one_sign and bool(turned.imag.abs().max() < 100 * _ROUNDING)
