"""Elementary functions as plain arithmetic, which vectorises. Each is right to a few units in the last place.

They rest on three primitives that work on a float's bits: "round" gives the nearest integer, "power_of_two"
gives 2ⁿ for an integer n, and "exponent" gives ⌊log₂ x⌋.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from hebbtorch.kernels.terms import Term, apply, as_term, clamp, equal, where

# Each constant is split so that a whole multiple of its first parts needs no rounding.
_LN_2 = (0.693359375, math.log(2) - 0.693359375)
_LN_2_DOUBLE = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
_PI = (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7)

# Each is (limit, p, q) for x · p(x²)/q(x²), fitted to a relative error of 2e-8. Beyond the limit, float32 cannot
# tell the function's value from 1.
_TANH = (
    9.0,
    (1, 0.133839804, 3.49899624e-3, 2.06612653e-5, 1.34198259e-8),
    (1, 0.467173019, 2.5890207e-2, 3.29103864e-4, 7.80473096e-7),
)
_ERF = (
    3.92,
    (1.12837915, 0.190407312, 5.27488398e-2, 3.7656547e-3, 2.8488383e-4, 2.05008401e-6),
    (1, 0.502076827, 0.114109466, 1.49692917e-2, 1.16254516e-3, 3.80917392e-5),
)


class Functions:
    """The formulas for one dtype. Each public method is named for the operation that it replaces."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.limits = torch.finfo(dtype)
        self.is_single = dtype is torch.float32
        self.ln_2 = _LN_2 if self.is_single else _LN_2_DOUBLE

    def _terms(self, single: int, double: int) -> range:
        """The indices of a series that has `single` terms in float32, and `double` terms in float64."""
        return range(single if self.is_single else double)

    def floor(self, x: Term) -> Term:
        nearest = where(abs(x) < 0.5 / self.limits.eps, apply("round", x), x)
        return nearest - (nearest > x)

    def _exp_parts(self, x: Term) -> tuple[Term, Term]:
        """Return the integer n and the small q for which exp(x) = 2ⁿ (1 + q)."""
        n = apply("round", x * (1 / math.log(2)))
        rest = _subtract_multiple(x, n, self.ln_2)
        return n, rest * _polynomial(rest, [1 / math.factorial(k + 1) for k in self._terms(7, 13)])

    def exp(self, x: Term) -> Term:
        """Apply 2ⁿ as two factors, so that the result overflows and underflows where it should."""
        limit = 1.25 * math.log(self.limits.max)
        n, q = self._exp_parts(clamp(x, -limit, limit))
        half = apply("round", n * 0.5)
        return (1 + q) * apply("power_of_two", half) * apply("power_of_two", n - half)

    def _bounded_expm1(self, x: Term) -> Term:
        n, q = self._exp_parts(clamp(x, -50, 50))
        scale = apply("power_of_two", n)
        return scale * q + (scale - 1)

    def expm1(self, x: Term) -> Term:
        return where(x > 50, self.exp(x), self._bounded_expm1(x))

    def log(self, x: Term) -> Term:
        """Write x = 2ⁿ m with m near 1, and use the series of log m = 2 artanh((m − 1)/(m + 1))."""
        is_small = x < 1
        scaled = x * where(is_small, 2.0**64, 2.0**-8)  # away from both ends of the range
        n = apply("exponent", scaled * math.sqrt(2))
        m = scaled * apply("power_of_two", -n)
        s, n = (m - 1) / (m + 1), n - where(is_small, 64, -8)
        series = s * _polynomial(s * s, [2 / (2 * k + 1) for k in self._terms(5, 11)])
        value = n * self.ln_2[0] + (series + n * self.ln_2[1])
        return where(x > 0, where(x < math.inf, value, x), where(x, math.nan, -math.inf))

    def log1p(self, x: Term) -> Term:
        """The second term makes up for the rounding of 1 + x."""
        rounded = 1 + x
        return self.log(rounded) + where(abs(x) < 1, (x - (rounded - 1)) / rounded, 0)

    def pow(self, x: Term, y: Term) -> Term:
        half = y * 0.5
        sign = where(equal(self.floor(y), y), where(equal(self.floor(half), half), 1, -1), math.nan)
        return where(y, self.exp(y * self.log(abs(x))) * where(x < 0, sign, 1), 1)

    def sigmoid(self, x: Term) -> Term:
        return 1 / (1 + self.exp(-x))

    def tanh(self, x: Term) -> Term:
        if self.is_single:
            return _odd_rational(x, *_TANH)
        grown = self._bounded_expm1(2 * x)
        return grown / (grown + 2)

    def erf(self, x: Term) -> Term:
        if self.is_single:
            return _odd_rational(x, *_ERF)
        series = [2 / math.sqrt(math.pi) * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(13)]
        return where(abs(x) < 0.5, x * _polynomial(x * x, series), 1 - self.erfc(x))

    def erfc(self, x: Term) -> Term:
        """Fit exp(x²) erfc(x) (1 + 2x), which is smooth and near 1 as a function of t = (x − 4)/(x + 4)."""
        from scipy.special import erfcx

        def smooth(t: np.ndarray) -> np.ndarray:
            size = 4 * (1 + t) / (1 - t)
            return erfcx(size) * (1 + 2 * size)

        size = clamp(abs(x), None, 30)
        fitted = _interpolant(smooth, (size - 4) / (size + 4), len(self._terms(11, 25)))
        tail = self.exp(-size * size) * fitted / (1 + 2 * size)
        return where(x < 0, 2 - tail, tail)

    def atan(self, x: Term) -> Term:
        def smooth(t: np.ndarray) -> np.ndarray:
            size = np.sqrt((t + 1) / 2)
            return np.arctan(size) / size

        is_large = abs(x) > 1
        small = where(is_large, -1 / x, x)
        angle = small * _interpolant(smooth, 2 * small * small - 1, len(self._terms(10, 22)))
        return angle + where(is_large, where(x < 0, -math.pi / 2, math.pi / 2), 0)

    def _sine(self, x: Term, shift: float) -> Term:
        """sin(x + shift · π). For large x the error is that of moving x by its last digit."""
        turns = self.floor(x * (1 / math.pi) + (shift + 0.5))
        rest = clamp(_subtract_multiple(x, turns - shift, _PI), -2, 2)
        series = [(-1) ** k / math.factorial(2 * k + 1) for k in self._terms(7, 11)]
        is_odd = turns - 2 * self.floor(turns * 0.5)
        return where(is_odd, -rest, rest) * _polynomial(rest * rest, series)

    def sin(self, x: Term) -> Term:
        return self._sine(x, 0)

    def cos(self, x: Term) -> Term:
        return self._sine(x, 0.5)

    def detach(self, x: Term) -> Term:
        return x


def _subtract_multiple(x: Term, count: Term, parts: Sequence[float]) -> Term:
    """Return x − count · Σ parts, one part at a time so that no digits are lost."""
    for part in parts:
        x = x - count * part
    return x


def _polynomial(x: Term, coefficients: Sequence[float]) -> Term:
    """Evaluate a polynomial by Horner's rule. The constant coefficient comes first."""
    total = as_term(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _odd_rational(x: Term, limit: float, numerator: Sequence[float], denominator: Sequence[float]) -> Term:
    x = clamp(x, -limit, limit)
    return x * _polynomial(x * x, numerator) / _polynomial(x * x, denominator)


def _interpolant(function: Callable[[np.ndarray], np.ndarray], t: Term, count: int) -> Term:
    """Evaluate at `t` the polynomial that equals `function` at `count` Chebyshev points in (−1, 1)."""
    from scipy.fft import dct

    weights = dct(function(np.cos(np.pi * (np.arange(count) + 0.5) / count))) / count
    weights[0] /= 2
    return _polynomial(t, np.polynomial.chebyshev.cheb2poly(weights).tolist())
