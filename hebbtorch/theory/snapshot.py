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
        variance: float | Tensor,
        shift: float | Tensor,
        previous: "Snapshot | None" = None,
    ) -> None:
        self.lags: list[int] | None
        self.lags, symbol = rule.terms() if isinstance(rule, Rule) else (None, rule)
        if self.lags and (longest := max(self.lags, key=abs)) and abs(longest) > MAX_LAG:
            raise ValueError(
                f"The rule has lag {longest}, and the theory supports lags up to ±{MAX_LAG}. "
                "Lower the depth, or pass samples of rule.symbol to SpectralLaw.from_symbol."
            )
        if not _checks.positive("alpha", alpha, or_zero=_checks.number("disorder", variance) > 0):
            symbol, alpha = 0 * symbol, 1.0  # no patterns are as good as any number with no weight
        self.currents = gains if isinstance(gains, GaussianCurrents) else None
        gain_source = (
            gains.variance if isinstance(gains, GaussianCurrents) else [1.0] if gains is None else gains
        )
        devices = [
            part.device for part in (symbol, alpha, gain_source, variance, shift) if isinstance(part, Tensor)
        ]
        self.device = next((device for device in devices if device.type != "cpu"), devices[0])
        kind = torch.complex128 if self.lags is None else torch.float64
        self.parameters = (
            _checks.tensor("The rule", symbol, dtype=kind, device="cpu").resolve_conj(),
            _checks.tensor("gains", gain_source, dtype=torch.float64, device="cpu"),
            *(
                _checks.tensor(name, value, dtype=torch.float64, device="cpu").reshape(())
                for name, value in (("alpha", alpha), ("disorder", variance), ("shift", shift))
            ),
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
        """The largest |Λ| or the disorder, and the mean gain."""
        symbol, gains = self._symbol(self.parameters[0].detach()), self._gains(self.parameters[1].detach(), 1)
        mean = gains.mean(torch.real).real
        if not mean > 0 and gains.values.any():
            raise ValueError(
                f"The gains have mean {mean:g}, and the theory needs a positive one. "
                "Negate both the gains and the rule."
            )
        strength = max(symbol.values.abs().max().item(), self.parameters[3].item() ** 0.5)
        if not strength and self.parameters[4]:
            raise ValueError(
                "With a zero rule and no disorder, the eigenvalues are just the shift times the gains. Add either."
            )
        return strength, mean

    def _equations(
        self, symbol: Tensor, gains: Tensor, alpha: Tensor, variance: Tensor, shift: Tensor
    ) -> Equations:
        with torch.inference_mode(False):  # autograd saves them for the Jacobians
            scalars = alpha.clone(), variance / self.units[0] ** 2, shift / self.units[0]
        return Equations(self._symbol(symbol / self.units[0]), self._gains(gains, self.units[1]), *scalars)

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
        silent = self.fixed.gains.mean(lambda gain: gain == 0).real
        return silent if self.fixed.variance or self.fixed.shift else max(1 - self._rank(), silent)

    def _rank(self) -> float:
        """Of J, as a share of N."""
        null = 0.0 if self.lags else self.fixed.symbol.mean(lambda x: x.abs() < _ROUNDING).real
        return self.fixed.load * (1 - null)

    def moved_zeros(self) -> Tensor:
        """Where a shift without disorder puts J's zeros, in the equations' units: at each gain shared by more than its rank."""
        if self.fixed.variance or not self.fixed.shift:
            return torch.zeros(0, dtype=torch.float64, device="cpu")
        live = self.live()
        gains, weights = live.gains.values.real, live.gains.weights.detach()
        distinct, owners = gains.detach().unique(return_inverse=True)
        shares = torch.zeros_like(distinct).index_add(0, owners, weights)
        places = live.shift * torch.zeros_like(distinct).index_add(0, owners, weights * gains) / shares
        return places[shares >= self._rank() * (1 - 1e-12)]

    def reaches_zero(self) -> bool:
        """Whether there are eigenvalues at zero, or arbitrarily near it."""
        fades = self.currents is not None and self.currents._fades()
        return (
            self.zero_fraction() > 0
            or fades
            or (self.fixed.load == 1 and not (self.fixed.variance or self.fixed.shift))
        )

    def lies_on_a_line(self) -> bool:
        if self.unit == 0:
            return True
        values, gains = self.fixed.symbol.values, self.fixed.gains.values.real
        if self.fixed.variance:
            return False
        turned = values / values[values.abs().argmax()]
        if not self.fixed.moves_whole:  # it then stays on a line only if that is the real axis
            return bool(gains.min() >= 0) and bool(values.imag.abs().max() < 100 * _ROUNDING)
        one_sign = bool(gains.min() >= 0) or bool(turned.real.min() >= -_ROUNDING)
        return one_sign and bool(turned.imag.abs().max() < 100 * _ROUNDING)
