"""What the mean field predicts. Tensors are float64, and times are in the unit of `tau`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from hebbtorch.theory.gains import GaussianCurrents

_ABOVE_CHANCE = 6  # standard errors


@dataclass(frozen=True, repr=False, eq=False)
class SteadyState:
    """The statistics of an infinitely large network's currents, long after any cue has faded.

    `MeanField.steady_state` returns it. Tensors are float64, and times are in the unit of `tau`. Covariances
    are taken about zero, which is the mean across neurons.

    Attributes:
        variance: The variance of the currents. It is 0 at rest.
        plateau: The autocovariance at long lags: the part of the variance that differs between neurons and
            does not change in time. It is zero for an odd activation.
        max_exponent: The largest Lyapunov exponent, per unit of time. It is positive in chaos.
        half_time: The first lag at which the autocovariance has fallen halfway to the plateau, or NaN if the
            currents do not move.
        lags: Evenly spaced time lags from 0, `(lag,)`.
        autocovariance: The currents' autocovariance at those lags, `(lag,)`. It falls from the variance to
            the plateau, and with adaptation may ring on the way.
        gains: The distribution of the gains Φ′ in this state, for `SpectralLaw`.
    """

    variance: Float[Tensor, ""]
    plateau: Float[Tensor, ""]
    max_exponent: Float[Tensor, ""]
    half_time: Float[Tensor, ""]
    lags: Float[Tensor, " lag"]
    autocovariance: Float[Tensor, " lag"]
    gains: GaussianCurrents

    def __repr__(self) -> str:
        return f"SteadyState(variance={self.variance:.6g}, max_exponent={self.max_exponent:.6g}, half_time={self.half_time:.6g})"


@dataclass(frozen=True, repr=False, eq=False)
class Recall:
    """The predicted course of an infinitely large network after a cue.

    `MeanField.recall` returns it. The records mean what those of a `Run` do, and are float64.

    Attributes:
        times: The time of each record, `(time,)`, in the unit of `tau`.
        overlaps: The overlap of the rates with each pattern, `(time, pattern)`.
        correlations: Pearson's correlation of the rates with each pattern, `(time, pattern)`.
        variance: The variance of the currents across neurons, `(time,)`.
        patterns: The number of the pattern in each column, `(pattern,)`, where 0 is the cue. Any that a rule
            reaches backward come last, as in 0, 1, …, −2, −1.
        standard_error: The standard error of each overlap, `(time, pattern)`. It is zero where the recall was
            solved and not sampled.
    """

    times: Float[Tensor, " time"]
    overlaps: Float[Tensor, "time pattern"]
    correlations: Float[Tensor, "time pattern"]
    variance: Float[Tensor, " time"]
    patterns: Int[Tensor, " pattern"]
    standard_error: Float[Tensor, "time pattern"] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.standard_error is None:
            object.__setattr__(self, "standard_error", torch.zeros_like(self.overlaps))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        error = f", standard_error<={self.standard_error.max():.2g}" if self.standard_error.any() else ""
        return f"Recall(overlaps={tuple(self.overlaps.shape)}{error})"


class Curves(NamedTuple):
    """What a solver finds for a `Recall`. The columns are the patterns from `first` on."""

    variance: np.ndarray
    overlaps: np.ndarray
    correlations: np.ndarray
    first: int
    errors: np.ndarray | None = None

    def above_chance(self) -> np.ndarray:
        """Whether each pattern's overlap is at some time beyond what sampling gives by chance."""
        chance = 0 if self.errors is None else _ABOVE_CHANCE * self.errors.max(0)
        return np.asarray(np.abs(self.overlaps).max(0) >= chance)

    def select(self, patterns: np.ndarray) -> list[np.ndarray]:
        """The overlaps, correlations and standard errors of those patterns, with zeros for any not reached."""
        columns = patterns - self.first
        held = (columns >= 0) & (columns < self.overlaps.shape[1])
        errors = np.zeros_like(self.overlaps) if self.errors is None else self.errors
        return [each[:, columns * held] * held for each in (self.overlaps, self.correlations, errors)]
