"""The Gaussian field that a neuron feels from all others: their rates' fluctuations, through a filter."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from hebbtorch.cells.activations import Activation
from hebbtorch.meanfield.response import LEAKY, Response
from hebbtorch.meanfield.series import expanded, tabulated
from hebbtorch.theory.symbols import LagSymbol


@dataclass(frozen=True)
class Field:
    """A mean field's parameters at one moment, in the form that the solvers take.

    `weights` maps each lag to its nonzero weight. All lags lie on one side of zero, unless `alpha` is 0.
    """

    weights: dict[int, float]
    alpha: float
    disorder: float
    noise: float
    activation: Activation
    response: Response = LEAKY

    @property
    def is_loaded(self) -> bool:
        """Whether there is any Hebbian coupling."""
        return bool(self.alpha and self.weights)

    @cached_property
    def _symbol(self) -> LagSymbol:
        return LagSymbol(
            list(self.weights), torch.tensor(list(self.weights.values()), dtype=torch.float64, device="cpu")
        )

    @cached_property
    def _real_range(self) -> tuple[float, float]:
        """The least and the largest Re Λ."""
        lags, weights = np.array(list(self.weights)), np.array(list(self.weights.values()))
        series = np.polynomial.Chebyshev(np.bincount(np.abs(lags), weights))
        values = series(np.append(series.deriv().roots().real.clip(-1, 1), [-1, 1]))
        return float(values.min()), float(values.max())

    def growth(self, mean_gain: float) -> float:
        """1 + the largest Re s that solves χ(s) ḡΛ = 1. The filter is finite only to its right."""
        response = self.response
        if not self.is_loaded:
            return 1 + float(response.poles.real.max())
        if len(response.state) == 1:
            return (
                1
                + response.state.item()
                + max(response.input.item() * mean_gain * each for each in self._real_range)
            )
        lags, weights = np.array(list(self.weights)), np.array(list(self.weights.values()))
        angles = np.linspace(0, np.pi, 32 * np.abs(lags).max() + 1)
        for _ in range(4):
            rates = response.growth_rate(mean_gain * np.exp(1j * np.outer(angles, lags)) @ weights)
            angles = angles[rates.argmax()] + (angles[1] - angles[0]) * np.linspace(-1, 1, 33)
        return 1 + float(rates.max())

    def peak_bound(self, mean_gain: float) -> float:
        """A cheap upper bound on the filter where `growth` is below 1; infinite for several variables."""
        if len(self.response.state) > 1:
            return math.inf
        power = self.alpha * sum(weight**2 for weight in self.weights.values())
        from_patterns = power / (1 - self.growth(mean_gain)) ** 2
        from_disorder = (self.disorder / self.response.state.item()) ** 2
        return float(self.response.input.item() ** 2 * (from_patterns + from_disorder))

    def filter(self, mean_gain: float, exponent: float = 0.0) -> "Filter":
        return Filter(self, mean_gain, exponent)

    def pattern_power(self, loops: np.ndarray) -> np.ndarray:
        """α ⟨|Λ|²/|1 − ḡχΛ|²⟩ for each ḡχ in `loops`. The spectral law takes the same average."""
        points = torch.from_numpy(loops)
        return self.alpha * self._symbol.resolvent_moments(points, -torch.ones_like(points))[2].numpy()


class Filter:
    """The filter from the rates' spectrum to the currents', as a function of the frequency ω.

    It is F = |χ|² (α ⟨|Λ|²/|1 − ḡχΛ|²⟩ + g²) at s = `exponent` + iω. The average has sharp peaks where 1/χ
    passes near ḡΛ. But its reciprocal is smooth, so that is tabulated from a few values, with ω = `scale` ·
    tan(angle/2).
    """

    def __init__(self, field: Field, mean_gain: float, exponent: float) -> None:
        self.field, self.exponent = field, exponent
        reach = 0.5 * abs(mean_gain) * sum(map(abs, field.weights.values())) * field.is_loaded
        # The table's frequencies centre between the cell's slowest and fastest modes.
        rates = np.abs(field.response.poles - exponent)
        spread = max(rates.min() / rates.max(), 1e-4)
        self.scale = (rates.max() + reach * field.response.quickness) * spread**0.5
        self._knee = (1 + reach) ** 2  # keeps the reciprocal bounded next to a pole of χ

        def reciprocal(angles: np.ndarray) -> np.ndarray:
            transfer = self._transfer(self.scale * np.tan(angles / 2))
            return 1 / (field.pattern_power(mean_gain * transfer) * (1 + self._knee * np.abs(transfer) ** 2))

        self._table = tabulated(expanded(reciprocal, 1e-10)) if field.is_loaded else None

    def _transfer(self, frequencies: np.ndarray | float) -> np.ndarray:
        return self.field.response.transfer(self.exponent + 1j * np.asarray(frequencies))

    def __call__(self, frequencies: np.ndarray | float) -> np.ndarray:
        power = np.abs(self._transfer(frequencies)) ** 2
        if self._table is None:
            return self.field.disorder**2 * power
        reciprocal = np.maximum(self._table(2 * np.arctan(np.asarray(frequencies) / self.scale)), 1e-300)
        return power * (self.field.disorder**2 + 1 / ((1 + self._knee * power) * reciprocal))

    @cached_property
    def peak(self) -> float:
        """The largest value of F over all frequencies."""
        frequencies = self.scale * np.tan(np.linspace(0, 1.5, 1024))
        for _ in range(3):
            top = int(self(frequencies).argmax())
            frequencies = np.linspace(
                frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(frequencies) - 1)], 129
            )
        return float(self(frequencies).max())
