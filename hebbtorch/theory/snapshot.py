"""A law's parameters at one moment: checked, moved to the CPU, and scaled for the solvers."""

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.model.rules import Rule
from hebbtorch.theory.averages import Atoms, atoms_of
from hebbtorch.theory.equations import Equations
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.solutions import Solutions
from hebbtorch.theory.symbols import MAX_LAG, LagSymbol, ValueSymbol

_ROUNDING = 1e-14  # a symbol value this small beside the largest is a zero that was computed


class Snapshot:
    """`unit` is the w that the equations call 1. It is zero if the whole spectrum is.

    It takes over the equations and solutions of the `previous` snapshot if no parameter has changed since.
    """

    def __init__(
        self,
        rule: Rule | Tensor,
        alpha: float | Tensor,
        gains: Tensor | GaussianCurrents | None,
        previous: "Snapshot | None" = None,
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
        shape = None if self.currents is None else self.currents._fingerprint()
        self.key: list[object] = [self.lags, shape, *(part.tolist() for part in self.parameters)]
        known = previous if previous is not None and previous.key == self.key else None
        self.units: tuple[float, float] = known.units if known else self._units()
        self.unit = self.units[0] * self.units[1]
        self._solutions: Solutions | None = known._solutions if known else None

    def _symbol(self, values: Tensor) -> LagSymbol | ValueSymbol:
        return ValueSymbol(values) if self.lags is None else LagSymbol(self.lags, values)

    def _gains(self, source: Tensor, unit: float) -> Atoms:
        return atoms_of(source / unit) if self.currents is None else self.currents._distribution(source, unit)

    def _units(self) -> tuple[float, float]:
        """The largest |Λ|, and the mean gain."""
        symbol, gains = self._symbol(self.parameters[0].detach()), self._gains(self.parameters[1].detach(), 1)
        mean = gains.mean(torch.real).real
        if not mean > 0 and gains.values.any():
            raise ValueError(
                f"The gains have mean {mean:g}, and the theory needs a positive one. "
                "Negate both the gains and the rule."
            )
        return symbol.values.abs().max().item(), mean

    def _equations(self, symbol: Tensor, gains: Tensor, alpha: Tensor) -> Equations:
        with torch.inference_mode(False):  # autograd saves α for the Jacobians
            alpha = alpha.clone()
        return Equations(self._symbol(symbol / self.units[0]), self._gains(gains, self.units[1]), alpha)

    @property
    def solutions(self) -> Solutions:
        if self._solutions is None:
            with torch.inference_mode(False):  # they outlive the caller's mode
                self._solutions = Solutions(self._equations(*(p.detach().clone() for p in self.parameters)))
        return self._solutions

    @property
    def fixed(self) -> Equations:
        """The equations that the solvers work on, cut off from the parameters' graph."""
        return self.solutions.equations

    def live(self) -> Equations:
        """The same equations, differentiable in the parameters."""
        wanted = torch.is_grad_enabled() and any(part.requires_grad for part in self.parameters)
        return self._equations(*self.parameters) if wanted else self.fixed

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
