"""What the mean field predicts. Tensors are float64, and times are in the unit of `tau`."""

from dataclasses import dataclass

from jaxtyping import Float, Int
from torch import Tensor

from hebbtorch.theory.gains import GaussianCurrents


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
    """As in a `Run`. `patterns` numbers the columns; those that a rule reaches backward come last, as −2, −1."""

    times: Float[Tensor, " time"]
    overlaps: Float[Tensor, "time pattern"]
    correlations: Float[Tensor, "time pattern"]
    variance: Float[Tensor, " time"]
    patterns: Int[Tensor, " pattern"]

    def __repr__(self) -> str:
        return f"Recall(overlaps={tuple(self.overlaps.shape)})"
