"""Arithmetic on times, where what is whole up to rounding counts as whole."""

import math

ROUNDING = 1e-12  # of a time


def count_steps(span: float, step: float) -> int:
    """The steps that cover `span`."""
    return max(1, math.ceil(span / step * (1 - ROUNDING)))


def whole_steps(span: float, step: float) -> int:
    """The steps that fit in `span`."""
    return math.floor(span / step * (1 + ROUNDING))


def on_grid(time: float, step: float) -> bool:
    return time == 0 or whole_steps(time, step) >= count_steps(time, step)


def tidy(time: float) -> float:
    """Without the rounding of the sums and products that led to it, so that 0.1 + 0.2 is 0.3."""
    return float(f"{time:.14g}")
