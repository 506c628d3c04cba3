"""Where the mean of a noisy, falling function of a whole number passes 1, with a standard error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_STEEP = 1.0  # a fall of the logarithm across the window, beyond which no parabola fits
_CENTRAL = 4  # samples at the centre, for each pair at the ends
_CLIP = 0.3, 1.7  # beyond these a value only says which side it is on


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
    """Starting between `low` and `high`, and keeping between 1 and `most`. `runs` are the fewest samples and the most.

    It samples the ends of a window for the slope and its centre for the level, fits the values near it, and centres the
    window where the fit is 1. The window narrows while the fall across it is steep, and widens while it is lost in the scatter.
    """
    centre, width = math.log(low * high) / 2, math.log(high / low) / 2
    points, error, central = list[tuple[float, float]](), math.inf, 0
    while len(points) < runs[1]:
        below = min(max(math.floor(math.exp(centre - width)), 1), most - 1)
        above = min(max(math.ceil(math.exp(centre + width)), below + 1), most)
        for n in [below, above, *[round(math.exp(centre))] * central]:
            points.append((math.log(n), float(np.clip(sample(n), *_CLIP))))
        middle, reach = math.log(below * above) / 2, math.log(above / below) / 2
        x, values = np.array([point for point in points if abs(point[0] - middle) <= 1.6 * reach]).T
        x, line, central = x - middle, _Fit.under(x - middle, values, degree=1), 0
        if not line.falls:
            if len(x) >= 6:  # look further, on the side where the crossing must be
                centre += math.copysign(width, line.level) / 2
                width = min(1.5 * width, math.log(2))
            continue

        is_jump, is_whole = -2 * reach * line.slope > _STEEP, above <= below + 2
        if is_jump and not (width <= precision or is_whole):
            width, error = width / 1.6, math.inf
        elif is_jump:  # a straight line favours neither side, and the jump may be anywhere between them
            line = _Fit.through(x, values - 1, degree=1)
            error = math.hypot(line.zero_error, reach / math.sqrt(3))
        else:
            central, has_centre = _CENTRAL, (abs(x) < reach / 2).sum() >= _CENTRAL
            if has_centre and len(set(x)) > 2 and (curve := _Fit.under(x, values, degree=2)).falls:
                line = curve
            error = line.zero_error if line.degree == 2 or is_whole else math.inf
        centre = min(max(middle + float(np.clip(line.zero, -1.5 * reach, 1.5 * reach)), 0), math.log(most))
        is_precise = (line.zero_error if is_whole else error) <= precision and error < math.inf
        if is_precise and len(x) >= runs[0] and abs(line.zero) <= (reach if is_whole else reach / 2):
            return Crossing(math.exp(centre), math.exp(centre) * error, True)
    return Crossing(math.exp(centre), math.exp(centre) * min(error, width), False)


class _Fit(NamedTuple):
    """A polynomial near x = 0, from its lowest term up, and the covariance of its terms."""

    terms: np.ndarray
    covariance: np.ndarray

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray, degree: int) -> "_Fit":
        """By least squares. The covariance is that of Student's distribution, since the scatter is estimated too."""
        solver = np.linalg.pinv(basis := np.vander(x, degree + 1, increasing=True))
        residuals, spare = y - basis @ solver @ y, len(x) - degree - 3
        return cls(solver @ y, solver @ solver.T * (residuals @ residuals / spare if spare > 0 else np.nan))

    @classmethod
    def under(cls, x: np.ndarray, values: np.ndarray, degree: int) -> "_Fit":
        """The logarithm of their mean, by Gauss–Newton steps from the mean of their logarithms, which is lower."""
        fit = cls.through(x, np.log(values), degree)
        for _ in range(3):
            y = np.polyval(fit.terms[::-1], x)
            fit = cls.through(x, y + values * np.exp(-y) - 1, degree)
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
        """By more than its error explains, where that is known."""
        return self.slope < -1e-9 - 2 * math.sqrt(np.nan_to_num(self.covariance[1, 1]))

    @property
    def zero(self) -> float:
        return -self.level / self.slope

    @property
    def zero_error(self) -> float:
        powers = self.zero ** np.arange(len(self.terms))
        return math.sqrt(np.nan_to_num(powers @ self.covariance @ powers, nan=math.inf)) / -self.slope
