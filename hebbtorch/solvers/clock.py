"""Arithmetic on times. A number of steps that is whole up to rounding error counts as whole."""

import math

ROUNDING = 1e-12  # the relative error that is put down to rounding


def count_steps(span: float, step: float) -> int:
    """The number of steps needed to cover `span`, which is at least 1."""
    return max(1, math.ceil(span / step * (1 - ROUNDING)))


def whole_steps(span: float, step: float) -> int:
    """The number of whole steps that fit in `span`."""
    return math.floor(span / step * (1 + ROUNDING))


def on_grid(time: float, step: float) -> bool:
    """Whether `time` is a multiple of `step`."""
    return time == 0 or whole_steps(time, step) >= count_steps(time, step)


def round_time(time: float) -> float:
    """Round a time to 14 digits, which removes the error of sums and products: 0.1 + 0.2 becomes 0.3."""
    return float(f"{time:.14g}")
