"""The solvers on equations that are no network."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp

from hebbtorch.solvers.adaptive_steps import AdaptiveStepper
from hebbtorch.solvers.fixed_steps import FixedStepper, Scheme
from hebbtorch.solvers.step_control import Control
from hebbtorch.solvers.step_limit import StepLimit
from hebbtorch.solvers.steps import columns_of, runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import DOPRI5, EULER, RK4
from tests.helpers import close


def pendulum(t, y):
    return torch.stack([y[1], math.cos(2 * t) - y[0].sin() - y[1] / 5])


class Pendulum(System):
    start = torch.tensor([1.0, 0.0], dtype=torch.float64)

    def derivative(self, t, y):
        return pendulum(t, y)


def exact(time):
    found = solve_ivp(
        lambda t, y: pendulum(t, torch.tensor(y)), (0, time), [1, 0], "DOP853", rtol=1e-13, atol=1e-15
    )
    return torch.from_numpy(found.y[:, -1])


@pytest.mark.parametrize("tableau", [EULER, RK4, DOPRI5])
def test_the_error_of_one_step_falls_with_the_order_and_columns_change_nothing(tableau):
    def step(h, columns=None):
        y = Pendulum.start
        return runge_kutta_step(
            tableau, lambda k, y: pendulum(h * tableau.nodes[k], y), y, pendulum(0, y), h, columns
        ).y

    long, short = ((step(h) - exact(h)).norm() for h in (0.04, 0.02))
    assert (long / short).log2() == pytest.approx(tableau.order + 1, abs=0.25)
    close(step(0.1, columns_of(tableau, Pendulum.start)), step(0.1), 1e-15)
    assert Pendulum.start.tolist() == [1, 0]


def test_both_steppers_need_no_more_than_a_start_and_a_derivative():
    system, alive = Pendulum(), torch.tensor(True)
    adaptive = AdaptiveStepper(system, Control(system, 1e-9, 0, 1), StepLimit(None, 0), alive, 0, 5)
    for stepper in (adaptive, FixedStepper(system, Scheme(RK4, 0.01), alive, 0, 5, None)):
        for time in (1.5, 5):
            close(stepper.advance(time), exact(time), 1e-7)
        stepper.warn()
