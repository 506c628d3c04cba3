"""Small systems whose attractor is known by construction, and networks."""

import math

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from scripts import survey_attractors
from tests.cells.examples import Oscillator
from tests.guard import guard
from tests.helpers import close

F64 = {"dtype": torch.float64}


class Hopf(ht.cells.Cell):
    """dz/dt = (growth + i·turn − |z|²) z. Each neuron may have its own growth and turn."""

    variables = {"x": 0.0, "y": 0.0}

    def __init__(self, growth, turn, cubic=1.0):
        super().__init__()
        for name, value in {"growth": growth, "turn": turn, "cubic": cubic}.items():
            self.register_buffer(name, torch.tensor(value, **F64))

    def rate(self, x, y):
        return x

    def forward(self, field, x, y):
        radial = self.growth - self.cubic * (x * x + y * y)
        return radial * x - self.turn * y + field, radial * y + self.turn * x


class Lorenz(ht.cells.Cell):
    variables = {"x": 1.0, "y": 1.0, "z": 20.0}

    def rate(self, x, y, z):
        return x

    def forward(self, field, x, y, z):
        return 10 * (y - x) + field, x * (28 - z) - y, x * y - 8 * z / 3


def test_each_kind_in_one_batch_of_two_uncoupled_oscillators():
    cases = {
        "rest": ([-0.5, -1], [1, 2], 1),
        "cycle": ([1, -1], [0.7, 2], 1),
        "torus": ([1, 0.5], [1, 2**0.5], 1),
        "diverged": ([0.5, -1], [1, 2], 0),
        "undecided": ([-2e-5, -1], [1, 2], 0),  # a slow spiral, whose laps close to a part in 8,000
    }
    growth, turn, cubic = zip(*cases.values(), strict=True)
    net = ht.DenseNetwork(
        torch.zeros(5, 2, 2, **F64), tau=0.5, cell=Hopf(growth, turn, [[each] for each in cubic])
    )
    found = ht.find_attractor(net, [0.3, 0.4], 0.5 * 6400)
    assert found.kind.tolist() == list(cases)
    close(found.period, [math.nan, 0.5 * 2 * math.pi / 0.7, math.nan, math.nan, math.nan], 1e-5, nan=True)
    close(found.max_exponent[:4], [-1, 0, 0, math.nan], 2e-3, nan=True)
    assert not found.state[0].any()
    assert found.state[3].isnan().all()
    assert found.duration[1] < found.duration[2]


def test_lorenz_is_chaos_with_its_known_exponent():
    found = ht.find_attractor(ht.DenseNetwork([[0.0]], tau=1, cell=Lorenz()), {})
    assert (found.kind, found.kind.shape) == ("chaos", ())
    assert abs(found.max_exponent - 0.906) < 3 * found.max_exponent_error < 0.5
    assert found.period.isnan()


def test_the_period_of_a_relaxation_cycle_is_that_of_scipy():
    net = ht.DenseNetwork([[0.3, -0.2], [0.4, 0.1]], tau=1, cell=Oscillator())
    weight = net.weight.double().numpy()

    def flow(_, state):
        v, w = state.reshape(2, 2)
        return [*(v - v**3 / 3 - w + weight @ np.tanh(v)), *(v - w / 2) / 10]

    solution = scipy.integrate.solve_ivp(
        flow, (0, 400), [1, 0.5, 0, 0], "DOP853", events=lambda _, x: x[0], rtol=1e-9
    )
    found = ht.find_attractor(net, [1, 0.5])
    assert found.kind == "cycle"
    assert found.period.item() == pytest.approx(solution.t_events[0][-1] - solution.t_events[0][-3], rel=1e-4)


def test_a_fixed_point_under_an_input_and_its_settling_time():
    with guard():
        net = ht.DenseNetwork([[0.8]], tau=2, activation="linear")
        found = ht.find_attractor(net, [[0.0], [0.0]], input=[[1.0], [0.0]])
    assert found.kind.tolist() == ["fixed point", "rest"]
    close(found.state[:, 0], [5, 0], 1e-5)
    close(found.max_exponent, [-0.1, -0.1], 1e-6)
    close(found.settling_time, [math.log(100) / 0.1, 0], 0.7)


def test_a_pause_at_a_saddle_is_no_verdict():
    net = ht.DenseNetwork(torch.tensor([[1.05, 0], [0, 0.1]], **F64), tau=1)
    assert ht.find_attractor(net, [1e-12, 1.0], 200).kind == "undecided"
    assert ht.find_attractor(net, [[1e-12, 1.0], [0, 0]], 1600).kind.tolist() == ["fixed point", "undecided"]


def test_rest_on_the_kink_of_relu_is_judged_by_pushes():
    net = ht.DenseNetwork([[[0.5]], [[1.5]]], tau=1, activation="relu")
    assert ht.find_attractor(net, [-1.0], 160).kind.tolist() == ["rest", "undecided"]


def test_members_that_finish_early_leave_the_others_as_they_would_be_alone():
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 1000, 0.02, batch=5, seed=0, tau=1)
    found = ht.find_attractor(net, net.patterns[:, 0], 800)
    assert {"cycle", "fixed point"} <= set(found.kind)
    assert len(found.duration.unique()) > 1
    last = int(found.duration.argmax())
    alone = ht.find_attractor(
        ht.HebbianNetwork(net.patterns[last], net.rule, tau=1), net.patterns[last, 0], 800
    )
    assert alone.kind == found.kind[last]
    close(alone.period, found.period[last], 0.01, nan=True)
    assert net.batch_shape == (5,)


def test_a_slice_of_the_survey():
    net = survey_attractors.draw_network(52)
    found = ht.find_attractor(net, net.patterns[0])
    assert found.kind == "cycle"
    assert survey_attractors.holds(net, found)


def test_what_has_no_attractor_to_find_is_refused():
    net = ht.DenseNetwork([[0.5]])
    with pytest.raises(TypeError, match="constant one"):
        ht.find_attractor(net, [1.0], input=lambda t: t)
    with pytest.raises(ValueError, match="max_duration"):
        ht.find_attractor(net, [1.0], -1)
    deferred = ht.DeferredNetwork.random(ht.DeepHebbianRule(0, 1), 100, 1, seed=0)
    with pytest.raises(ValueError, match="deferred"):
        ht.find_attractor(deferred, deferred.patterns[0])
