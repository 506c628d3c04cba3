"""Explicit Runge–Kutta methods."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an explicit Runge–Kutta method.

    Attributes:
        stages: For each stage after the first, the weights of the earlier derivatives in its state.
        weights: The weights of the derivatives in the step's result.
        stable_below: The step length above which even the solution of dy/dt = −y grows.
        order: The order of accuracy.
        ends_on_a_stage: Whether the derivative at the result is taken too, to serve as the next step's first
            ("first same as last").
    """

    stages: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    stable_below: float
    order: int
    ends_on_a_stage: bool = False

    @cached_property
    def rows(self) -> tuple[tuple[float, ...], ...]:
        return *self.stages, self.weights

    @cached_property
    def nodes(self) -> tuple[float, ...]:
        """The time of each derivative, as a fraction of the step."""
        return 0.0, *map(sum, self.rows if self.ends_on_a_stage else self.stages)


EULER = Tableau((), (1.0,), 2.0, 1)
RK4 = Tableau(((1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 2.785, 4)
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
    5,
    ends_on_a_stage=True,
)
FIXED_STEP = {"rk4": RK4, "euler": EULER, "map": EULER}

# These two weight Dormand–Prince's six derivatives and the derivative at the end of the step.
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


def _dopri5_roughness() -> tuple[float, ...]:
    """Weights that detect a jump of the input within a step: the fifth divided difference over the stages.

    They are scaled so that a unit jump gives between 0.1 and 1, wherever it falls. The method's own error
    weights may see only a thousandth of such a jump, although it can cause an error of a fifth of the step.
    """
    nodes = np.array([0, *map(sum, DOPRI5.stages)])
    weights = 1 / (nodes[:, None] - nodes + np.eye(6)).prod(1)
    return (*(weights / np.abs(weights.cumsum()).max()).tolist(), 0.0)


DOPRI5_ROUGHNESS = _dopri5_roughness()


def _dopri5_dense_output() -> np.ndarray:
    """The matrix M of the dense output, which interpolates within a step to fourth order.

    At the fraction x of the step, the solution is (1, hx, hx², hx³, hx⁴) · M · (y, derivatives).
    """
    b = np.array([0, *DOPRI5.weights, 0])
    quartic = np.array([0, *_DOPRI5_QUARTIC])
    start, first, last = np.eye(8)[[0, 1, -1]]
    return np.stack(
        [start, first, 3 * b - 2 * first - last + quartic, first + last - 2 * b - 2 * quartic, quartic]
    )


DOPRI5_DENSE_OUTPUT = _dopri5_dense_output()
