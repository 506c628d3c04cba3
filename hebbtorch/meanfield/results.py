"""What the mean field predicts. Tensors are float64, and times are in the unit of `tau`."""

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
    """The currents, long after any cue. Their `autocovariance` falls from the `variance` to the `plateau`.

    The plateau is the part that differs between neurons and stands still; it is zero for an odd activation. `half_time`
    is the first lag at which the fall is half done, and NaN if nothing moves. `gains` are for `SpectralLaw`.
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
    """As in a `Run`. `patterns` numbers the columns; those that a rule reaches backward come last, as −2, −1.

    `standard_error` is that of each overlap. It is zero where the equations close, and nothing was sampled.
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

    def stand_out(self) -> np.ndarray:
        """Whether each pattern's overlap is at some time beyond what sampling gives by chance."""
        chance = 0 if self.errors is None else _ABOVE_CHANCE * self.errors.max(0)
        return np.asarray(np.abs(self.overlaps).max(0) >= chance)

    def of(self, patterns: np.ndarray) -> list[np.ndarray]:
        """The overlaps, correlations and standard errors of any patterns, reached or not."""
        columns = patterns - self.first
        held = (columns >= 0) & (columns < self.overlaps.shape[1])
        errors = np.zeros_like(self.overlaps) if self.errors is None else self.errors
        return [each[:, columns * held] * held for each in (self.overlaps, self.correlations, errors)]
