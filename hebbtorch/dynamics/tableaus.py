"""Explicit Runge–Kutta methods."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Tableau:
    stages: tuple[
        tuple[float, ...], ...
    ]  # each row weights the slopes before it; its sum is the stage's time
    weights: tuple[float, ...]
    stable_below: float  # the step, in units of τ, from which even dr/dt = −r grows


EULER = Tableau((), (1.0,), 2.0)
RK4 = Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 2.785)
DOPRI5 = Tableau(
    (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    ),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    3.306,
)
FIXED_STEP = {"rk4": RK4, "euler": EULER}

# These two weight Dormand–Prince's six slopes and the slope at the end of the step.
DOPRI5_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DOPRI5_QUARTIC = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


def dopri5_between(x: float) -> list[float]:
    """Weights that give the solution at the fraction `x` of a step, to fourth order."""
    first, last = (1, 0, 0, 0, 0, 0, 0), (0, 0, 0, 0, 0, 0, 1)
    return [
        x * (b + (1 - x) * (start - b + x * (2 * b - start - end + (1 - x) * quartic)))
        for b, start, end, quartic in zip((*DOPRI5.weights, 0), first, last, _DOPRI5_QUARTIC, strict=True)
    ]


def combine(y: Tensor, h: float, weights: Sequence[float], slopes: Sequence[Tensor]) -> Tensor:
    """y + h Σ weight · slope."""
    for weight, slope in zip(weights, slopes, strict=True):
        if weight:
            y = torch.add(y, slope, alpha=h * weight)
    return y
