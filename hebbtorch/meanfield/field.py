"""What a neuron feels from all others: their rates' fluctuations, passed through a filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from hebbtorch.cells.activations import Activation
from hebbtorch.meanfield.series import expanded, tabulated
from hebbtorch.theory.symbols import LagSymbol


@dataclass(frozen=True)
class Field:
    """A mean field's parameters at one moment. `weights` has no zeros, and is of one side unless `alpha` is 0."""

    weights: dict[int, float]
    alpha: float
    disorder: float
    noise: float
    activation: Activation

    @property
    def is_loaded(self) -> bool:
        return bool(self.alpha and self.weights)

    @cached_property
    def _symbol(self) -> LagSymbol:
        return LagSymbol(
            list(self.weights), torch.tensor(list(self.weights.values()), dtype=torch.float64, device="cpu")
        )

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        """The least and the largest Re Λ."""
        lags, weights = np.array(list(self.weights)), np.array(list(self.weights.values()))
        series = np.polynomial.Chebyshev(np.bincount(np.abs(lags), weights))
        values = series(np.append(series.deriv().roots().real.clip(-1, 1), [-1, 1]))
        return float(values.min()), float(values.max())

    def growth(self, mean_gain: float) -> float:
        """The largest Re ḡΛ. The filter is finite only to its right."""
        return max(mean_gain * each for each in self._extremes) if self.is_loaded else 0.0

    def filter(self, mean_gain: float, real_part: float = 1.0) -> "Filter":
        return Filter(self, mean_gain, real_part)

    def loaded_part(self, mean_gain: float, z: np.ndarray) -> np.ndarray:
        """α ⟨|Λ|²/|z − ḡΛ|²⟩, the average that the spectral law takes."""
        points = torch.from_numpy(z)
        return (
            self.alpha
            * self._symbol.resolvent_moments(torch.full_like(points, -mean_gain), points)[2].numpy()
        )


class Filter:
    """F(x + iω) = α ⟨|Λ|²/|z − ḡΛ|²⟩ + g²/|z|² along a vertical line, for any number of frequencies.

    The average has sharp peaks where the line passes near ḡΛ, but its reciprocal is smooth, and a few values give it.
    """

    def __init__(self, field: Field, mean_gain: float, real_part: float) -> None:
        self.field, self.real_part = field, real_part
        self.scale = (
            real_part + 0.5 * abs(mean_gain) * sum(map(abs, field.weights.values())) * field.is_loaded
        )

        def reciprocal(angles: np.ndarray) -> np.ndarray:
            return np.cos(angles / 2) ** 2 / field.loaded_part(
                mean_gain, real_part + 1j * self.scale * np.tan(angles / 2)
            )

        self._table = tabulated(expanded(reciprocal, 1e-10)) if field.is_loaded else None

    def __call__(self, frequencies: np.ndarray | float) -> np.ndarray:
        values = self.field.disorder**2 / (self.real_part**2 + np.square(frequencies))
        if self._table is None:
            return values
        ratio = np.asarray(frequencies) / self.scale
        return values + 1 / ((1 + ratio**2) * np.maximum(self._table(2 * np.arctan(ratio)), 1e-300))

    @cached_property
    def peak(self) -> float:
        frequencies = self.scale * np.tan(np.linspace(0, 1.5, 1024))
        for _ in range(3):
            top = int(self(frequencies).argmax())
            frequencies = np.linspace(
                frequencies[max(top - 1, 0)], frequencies[min(top + 1, len(frequencies) - 1)], 129
            )
        return float(self(frequencies).max())
