"""The steady state: Δ̂ = F Ĉ + the noise's spectrum.

Plain iteration drifts in Δ(0). So a trial holds Δ(0), iterates the shape, and finds the factor by which the equation
would rescale it. The state is the largest Δ(0) at which that factor is 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from hebbtorch._errors import ConvergenceError
from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.grid import kernel_of, to_frequencies, to_lags
from hebbtorch.meanfield.rates import PairAverages, moments

HUGE, REST = 1e8, 1e-9  # variances that count as unbounded, and as zero
_NEGLIGIBLE = 1e-6  # a rescaling factor that counts as zero
_STRIDE = 1.25  # the ratio between one variance of the search and the next
# Anderson's mixing: its most iterations, how many it remembers, and the residual below which it starts.
_ITERATIONS, _MEMORY, _CLOSE = 300, 5, 0.02
_UNBOUNDED = (
    "The activity has no bounded steady state: large currents grow further under this activation. "
    "Weaken the rule or the disorder, or use an activation that saturates."
)


@dataclass(frozen=True)
class Trial:
    """The covariance Δ = `plateau` + `shape` for one trial value of Δ(0), at lags that are `step` apart.

    `excess` is 1/factor − 1, so it is positive where Δ(0) is too large and zero at a steady state.
    """

    pair: PairAverages
    excess: float
    plateau: float
    shape: np.ndarray
    step: float

    @property
    def is_frozen(self) -> bool:
        """Whether the plateau is all of the variance, so that the currents stand still."""
        return self.pair.variance - self.plateau < 1e-6 * self.plateau


class Search:
    """The search for the steady state's variance, on grids whose lags are `step` apart.

    It remembers its trials, and starts each from the shape of the last, or at first from `guess`.
    """

    def __init__(self, field: Field, step: float, guess: np.ndarray | None = None) -> None:
        self.field, self.step, self.guess = field, step, guess
        self.trials: dict[float, Trial] = {}

    def trial(self, variance: float) -> Trial:
        if variance not in self.trials:
            self.trials[variance] = self._trial(variance)
        return self.trials[variance]

    def excess(self, variance: float) -> float:
        return self.trial(variance).excess

    def _trial(self, variance: float) -> Trial:
        field, pair = self.field, PairAverages(self.field.activation, variance)
        too_small = Trial(pair, -1.0, 0.0, np.zeros(1), self.step)
        if field.growth(pair.mean_gain) >= 1:
            return too_small
        filter = field.filter(pair.mean_gain)
        plateau = _plateau(pair, float(filter(0.0)))
        if plateau is None:
            return too_small
        slope, height = float(pair.gain_products(plateau)), variance - plateau
        kernel = kernel_of(filter, slope, self.step, cusp=field.noise > 0)
        if kernel is None:
            return too_small
        # The noise's own cusp is written out in time, and only what the network makes of it goes through the grid.
        source = np.zeros_like(kernel.spectrum)
        if field.noise:
            fed_back = slope * kernel.spectrum * field.response.noise_spectrum(kernel.frequencies) / self.step
            source = field.noise**2 * (
                field.response.noise_autocovariance(self.step, len(source)) + to_lags(fed_back)
            )
        level = pair.products(plateau)

        def image(shape: np.ndarray) -> np.ndarray:
            """One iteration of the equation, on a shape that is 1 at lag zero."""
            nonlinear = pair.products(plateau + height * shape) - level - slope * height * shape
            recurrent = to_lags(kernel.spectrum * to_frequencies(kernel.weights * nonlinear))
            total = recurrent[0] + source[0]
            if not (0 < source[0] < height and recurrent[0] > _NEGLIGIBLE * height):
                return (recurrent + source) / height
            # The noise's part is known, so only the network's own is rescaled to fill the height. If both were, a
            # rhythm that barely sustains itself would either die out or take over, and the factor would jump.
            return np.asarray((recurrent * (height - source[0]) / recurrent[0] + source) * total / height**2)

        first = (
            to_lags(kernel.spectrum * np.cos(kernel.frequencies * self.step / 2) ** 8)
            if filter.peak
            else source
        )
        # A guess from a grid of another length has another time scale, and would not help.
        if self.guess is not None and len(self.guess) == len(first):
            first = self.guess
        shape, factor = _fixed_shape(image, first / (first[0] or 1))
        if factor > _NEGLIGIBLE:
            self.guess = shape
        return Trial(pair, 1 / max(factor, _NEGLIGIBLE) - 1, plateau, height * shape, self.step)

    def root(self, low: float, high: float) -> Trial:
        """The steady state between a variance that is too small and one that is too large.

        If the excess jumps over zero there, this is the trial just above the jump.
        """
        # Where motion sets in on a plateau, the excess is so steep that it takes every digit of the variance.
        for tolerance in (1e-9, 1e-15):
            scipy.optimize.brentq(
                lambda variance: min(self.excess(variance), 3), low, high, rtol=tolerance, xtol=1e-300
            )
            inside = {variance: trial for variance, trial in self.trials.items() if low <= variance <= high}
            best = min(inside.values(), key=lambda trial: abs(trial.excess))
            high = min((variance for variance in inside if inside[variance].excess > 0), default=high)
            low = max((variance for variance in inside if variance < high), default=low)
            if abs(best.excess) < 1e-6 or not inside[high].plateau or inside[high].is_frozen:
                break
        return best if abs(best.excess) < 1e-3 else inside[high]

    def largest(self) -> Trial:
        """The steady state of largest variance, found by walking down from a variance that none can have.

        A state may hide between two strides, so each dip of the excess is searched too.
        """
        walked = [_upper_bound(self.field)]
        while walked[-1] > REST:
            high = walked[-1]
            low = max(high / (_STRIDE if high > 1e-4 * walked[0] else 10), REST)
            if self.excess(low) <= 0:
                return self.root(low, high)
            if len(walked) > 1 and self.excess(high) < min(2, self.excess(low), self.excess(walked[-2])):
                dip = scipy.optimize.minimize_scalar(
                    self.excess, bounds=(low, walked[-2]), options={"xatol": 1e-4 * high}
                )
                if dip.fun <= 0:
                    return self.root(dip.x, walked[-2])
            walked.append(low)
        return self.trial(REST)

    def near(self, variance: float) -> Trial:
        """The steady state next to `variance`, where a coarser grid had it."""
        for share in (1e-6, 1e-4, 1e-2):
            low, high = (
                (variance, variance * (1 + share))
                if self.excess(variance) <= 0
                else (variance * (1 - share), variance)
            )
            if self.excess(low) <= 0 < self.excess(high):
                return self.root(low, high)
        return self.largest()


def require_bounded(field: Field) -> None:
    """Raise `ValueError` if even a huge variance would grow further."""
    try:
        if (
            not _is_ruled_out(field, HUGE)
            and Search(field, 0.25 / field.response.quickness).excess(HUGE) <= 0
        ):
            raise ValueError(_UNBOUNDED)
    except OverflowError:
        raise ValueError(_UNBOUNDED) from None


def _is_ruled_out(field: Field, variance: float) -> bool:
    """Whether a quick bound excludes a state of this variance: Δ(0) ≤ max F · C(0) + the noise's variance."""
    mean_gain, square = moments(field.activation, variance)
    if field.growth(mean_gain) >= 1:
        return False
    room = variance - (field.noise and field.noise**2 * field.response.noise_variance)
    return field.peak_bound(mean_gain) * square < room or field.filter(mean_gain).peak * square < room


def _upper_bound(field: Field) -> float:
    """A variance above those of all steady states."""
    require_bounded(field)
    variance = HUGE
    while variance > REST and _is_ruled_out(field, variance / 2):
        variance /= 2
    return 1.01 * variance if variance > REST else REST


def _plateau(pair: PairAverages, filter_at_zero: float) -> float | None:
    """The least root of Δ = F(0) C(Δ), or None if there is none below the variance.

    C is convex, so Newton's method rises to that root from zero.
    """
    plateau = 0.0
    for _ in range(0 if pair.is_odd else 100):
        slack = 1 - filter_at_zero * float(pair.gain_products(plateau))
        rise = (filter_at_zero * float(pair.products(plateau)) - plateau) / slack if slack > 0 else math.inf
        plateau += rise
        if plateau >= pair.variance:
            return None
        if rise <= 1e-14 * plateau:
            break
    return plateau


def _fixed_shape(image: Callable[[np.ndarray], np.ndarray], shape: np.ndarray) -> tuple[np.ndarray, float]:
    """The shape, 1 at lag zero, that `image` only rescales, and the factor by which it does."""
    images, residuals, before = list[np.ndarray](), list[np.ndarray](), math.inf
    factors = []
    for _ in range(_ITERATIONS):
        found = image(shape)
        if (factor := float(found[0])) < _NEGLIGIBLE:
            return shape, factor
        factors.append(factor)
        residual = found / factor - shape
        size = np.abs(residual).max()
        # Far from a root only the sign of the excess matters, so the tolerance is looser there.
        if size < 1e-9 + min(1e-4 * abs(1 / factor - 1), 1e-3):
            return found / factor, factor
        # Plain steps keep the shape a covariance. Mixing is faster, but safe only while it closes in.
        kept = slice(-_MEMORY, None) if size < min(_CLOSE, 2 * before) else slice(0)
        images, residuals, before = [*images[kept], found / factor], [*residuals[kept], residual], size
        changes = np.diff(residuals, axis=0)
        shares = (
            np.linalg.lstsq(changes @ changes.T, changes @ residual, 1e-12)[0]
            if len(changes)
            else np.zeros(0)
        )
        shape = images[-1] - shares @ np.diff(images, axis=0)
    # Rounding can keep a faint shape from settling, as on a high plateau. Far from a root, that does no harm.
    if abs(factor - 1) > 0.01 + 10 * np.ptp(factors[_ITERATIONS // 2 :]):
        return found / factor, factor
    raise ConvergenceError(
        "The shape of the steady state's autocovariance did not settle. Move a little further from the onset."
    )
