"""Find where the mean of a noisy, falling function of a whole number passes 1, with a standard error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEEP = 1.0  # if the logarithm falls by more than this across the window, it counts as a jump
_CENTRAL = 4  # samples at the centre, for each pair at the ends
_CLIP = 0.3, 1.7  # a value beyond these tells only on which side of the crossing it is


class Crossing(NamedTuple):
    place: float
    error: float
    converged: bool


def find_crossing(
    sample: Callable[[int], float],
    low: float,
    high: float,
    most: int,
    precision: float,
    runs: tuple[int, int],
) -> Crossing:
    """Find the crossing, starting between `low` and `high` and keeping between 1 and `most`.

    Each round samples the ends of a window for the slope and its centre for the level, fits the values near it, and
    centres the window where the fit is 1. The window narrows while the fall across it is steep, and widens while the
    fall is lost in the scatter. Places and widths are logarithms, so `precision` is a relative error. `runs` has the
    fewest samples for the fit, and the most in all.
    """
    centre, width = math.log(low * high) / 2, math.log(high / low) / 2
    points, error, central = list[tuple[float, float]](), math.inf, 0
    while len(points) < runs[1]:
        below = min(max(math.floor(math.exp(centre - width)), 1), most - 1)
        above = min(max(math.ceil(math.exp(centre + width)), below + 1), most)
        for n in [below, above, *[round(math.exp(centre))] * central]:
            points.append((math.log(n), float(np.clip(sample(n), *_CLIP))))
        middle, half_width = math.log(below * above) / 2, math.log(above / below) / 2
        x, values = np.array([point for point in points if abs(point[0] - middle) <= 1.6 * half_width]).T
        x = x - middle
        fit, central = _Fit.of_log_mean(x, values, degree=1), 0
        if not fit.falls:
            if len(x) >= 6:  # look further, on the side where the crossing must be
                centre += math.copysign(width, fit.level) / 2
                width = min(1.5 * width, math.log(2))
            continue

        is_jump = -2 * half_width * fit.slope > _STEEP
        is_narrowest = above <= below + 2  # whole numbers allow no narrower window
        if is_jump and not (width <= precision or is_narrowest):
            width, error = width / 1.6, math.inf
        elif is_jump:  # a straight line favours neither side, and the jump may be anywhere between them
            fit = _Fit.least_squares(x, values - 1, degree=1)
            error = math.hypot(fit.zero_error, half_width / math.sqrt(3))
        else:
            central, has_centre = _CENTRAL, (abs(x) < half_width / 2).sum() >= _CENTRAL
            if has_centre and len(set(x)) > 2 and (curve := _Fit.of_log_mean(x, values, degree=2)).falls:
                fit = curve
            error = fit.zero_error if fit.degree == 2 or is_narrowest else math.inf
        centre = min(
            max(middle + float(np.clip(fit.zero, -1.5 * half_width, 1.5 * half_width)), 0), math.log(most)
        )
        is_precise = (fit.zero_error if is_narrowest else error) <= precision and error < math.inf
        if (
            is_precise
            and len(x) >= runs[0]
            and abs(fit.zero) <= (half_width if is_narrowest else half_width / 2)
        ):
            return Crossing(math.exp(centre), math.exp(centre) * error, True)
    return Crossing(math.exp(centre), math.exp(centre) * min(error, width), False)


class _Fit(NamedTuple):
    """A polynomial fit near x = 0: its coefficients from the constant up, and their covariance."""

    terms: np.ndarray
    covariance: np.ndarray

    @classmethod
    def least_squares(cls, x: np.ndarray, y: np.ndarray, degree: int) -> "_Fit":
        """Fit y by least squares. The covariance is that of Student's distribution, since the scatter is estimated too."""
        solver = np.linalg.pinv(basis := np.vander(x, degree + 1, increasing=True))
        residuals, spare = y - basis @ solver @ y, len(x) - degree - 3
        return cls(solver @ y, solver @ solver.T * (residuals @ residuals / spare if spare > 0 else np.nan))

    @classmethod
    def of_log_mean(cls, x: np.ndarray, values: np.ndarray, degree: int) -> "_Fit":
        """Fit the logarithm of the values' mean, by Gauss–Newton steps from a fit of their logarithms, which lies lower."""
        fit = cls.least_squares(x, np.log(values), degree)
        for _ in range(3):
            y = np.polyval(fit.terms[::-1], x)
            fit = cls.least_squares(x, y + values * np.exp(-y) - 1, degree)
        return fit

    @property
    def degree(self) -> int:
        return len(self.terms) - 1

    @property
    def level(self) -> float:
        return float(self.terms[0])

    @property
    def slope(self) -> float:
        return float(self.terms[1])

    @property
    def falls(self) -> bool:
        """Whether the slope is negative, by more than twice its standard error if that is known."""
        return self.slope < -1e-9 - 2 * math.sqrt(np.nan_to_num(self.covariance[1, 1]))

    @property
    def zero(self) -> float:
        """Where the fit's tangent at x = 0 crosses zero."""
        return -self.level / self.slope

    @property
    def zero_error(self) -> float:
        """The standard error of `zero`."""
        powers = self.zero ** np.arange(len(self.terms))
        return math.sqrt(np.nan_to_num(powers @ self.covariance @ powers, nan=math.inf)) / -self.slope
