"""Circuits whose behaviour is known in closed form."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from tests.helpers import close, dense, network, normal


def gaussian(neurons, g, cell, seed=0):
    return ht.DenseNetwork(g * normal(neurons, neurons, seed=seed).float() / neurons**0.5, tau=1, cell=cell)


@pytest.mark.parametrize("neurons", [100, 5000])
def test_two_kinds_of_neuron_grow_at_the_rate_that_their_mean_response_gives(neurons):
    each = torch.tensor([0.5, 1.5], dtype=torch.float64).repeat(neurons // 2)
    net = network(neurons, 1, c=1.5, gamma=0, tau=1, cell=Current(timescale=each, gain=each))
    rate = brentq(lambda s: 1.5 * (each / (1 + s * each)).mean().item() - 1, 0, 1)
    assert rate == pytest.approx(0.420133, abs=1e-6)
    close(ht.eigenvalues(net, k=4), [1 + rate, 1 / 3, 1 / 3, 1 / 3], 1e-8)
    close(ht.lyapunov_spectrum(net, {}, 5, transient=20, k=1, seed=0).exponents, [rate], 1e-6)
    overlaps = ht.simulate(net, 1e-12 * net.patterns[0], 25, rtol=1e-8, atol=0).overlaps[:, 0]
    close((overlaps[-1] / overlaps[-3]).log(), rate, 1e-6)


def test_adaptation_moves_the_loss_of_rest_to_a_stronger_coupling_and_a_frequency():
    """A ring has its eigenvalues on the circle of radius g, which bounds those of a large Gaussian J."""

    def rightmost(g):
        ring = ht.DenseNetwork(
            g * torch.eye(300, dtype=torch.float64).roll(1, 0), cell=Adapting(Current(), 0.5, 5)
        )
        return ht.eigenvalues(ring)[0]

    assert rightmost(1.1142).real < 1 < rightmost(1.1144).real
    assert rightmost(1.1143).imag.abs() == pytest.approx(0.4481, abs=0.01)


def test_adapting_chaos_has_its_power_near_that_frequency():
    cell, options = Adapting(Current(), 0.5, 5), {"save_every": 1, "record": "current", "rtol": 1e-3}
    assert ht.simulate(gaussian(500, 1.05, cell), normal(500), 400, **options).final.abs().max() < 1e-3
    currents = ht.simulate(gaussian(500, 1.2 * 1.1143, cell), normal(500), 1100, **options)["current"][101:]
    power = torch.fft.rfft(currents.view(10, 100, -1), dim=1).abs().square().mean((0, 2))
    assert 2 * math.pi * power.argmax() / 100 == pytest.approx(0.45, abs=0.07)
    assert power.max() > 5 * power[0]


class ColouredNoise(ht.cells.Cell):
    variables = {"current": 0.0, "drive": 0.0}

    def rate(self, current, drive):
        return current

    def forward(self, field, current, drive):
        return field + drive - current, -drive / 2


def test_coloured_noise_gives_a_linear_network_its_known_variance():
    options = {"method": "euler", "dt": 0.02, "noise": {"drive": 0.5**0.5}, "seed": 0}
    run = ht.simulate(gaussian(500, 0.6, ColouredNoise()), {}, 220, record=["variance", "drive"], **options)
    assert run["drive"][40:].square().mean() == pytest.approx(1, rel=0.02)
    assert run.variance[40:].mean() == pytest.approx(2 / (0.8 * (1 + 0.8 * 2)), rel=0.03)


def test_many_filter_stages_approach_a_delay():
    run = ht.simulate(
        dense([[0.0]], cell=Filtered(Rate("linear", timescale=0.05), 2, order=100)), {}, 3, input=1.0
    )
    close(run.final[1], 1, 1e-4)
    assert run.final[0] > 0.999
    assert (
        ht.simulate(dense([[0.0]], cell=Filtered(Current(), 2, order=100)), {}, 1.3, input=1.0).final[0]
        < 1e-4
    )


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
def test_full_resources_do_not_hide_the_error_of_a_faint_current(dtype, size):
    run = ht.simulate(
        dense([[0.5, -2.0], [2.0, 0.5]], dtype, cell=Depressing(Current(), 0.1, 5)), [size, 0], 6
    )
    close(run.final[:2] / size / math.exp(-3), np.array([math.cos(12), math.sin(12)]), 1e-2)


def test_a_perfect_integrator_has_fixed_points_too():
    class Integrator(ht.cells.Cell):
        variables = {"sum": 0.0}

        def rate(self, total):
            return total.tanh()

        def forward(self, field, total):
            return field

    points = ht.find_fixed_points(dense([[-2.0]], cell=Integrator()), [[0.1]], input=1.0)
    close(points.states, [[math.atanh(0.5)]], 1e-9)
    close(points.right_edge, [-0.5], 1e-8)


def test_a_large_variable_does_not_excuse_the_drift_of_a_slow_one():
    class Homeostatic(ht.cells.Cell):
        variables = {"current": 0.0, "bias": 0.0}

        def rate(self, current, bias):
            return current.sigmoid()

        def forward(self, field, current, bias):
            return field + bias - current, (1.2 - current.sigmoid()) / 100  # no rate reaches that target

    assert not ht.find_fixed_points(gaussian(20, 0.5, Homeostatic()), torch.zeros(1, 20)).converged.any()


def test_a_cell_that_rests_far_from_zero_has_the_fixed_points_and_the_layer_of_a_centred_one():
    class Millivolts(ht.cells.Cell):
        variables = {"voltage": -65.0}

        def rate(self, voltage):
            return (voltage + 65).tanh()

        def forward(self, field, voltage):
            return field - (voltage + 65)

    weight, guesses = torch.zeros(100, 100), torch.zeros(4, 100)
    weight[0, 0], guesses[:, 0] = 1.5, torch.tensor([-1.3, 0, 1.3, 2])
    points = ht.find_fixed_points(ht.DenseNetwork(weight, cell=Millivolts()), guesses - 65)
    assert points.distinct.tolist() == [True, True, True, False]
    assert points.unstable_directions.tolist() == [0, 1, 0, 0]
    shifted, centred = (ht.nn.HebbianRNN(2, 30, 3, seed=0, **each) for each in ({"cell": Millivolts()}, {}))
    close(shifted(torch.ones(5, 2))[0], centred(torch.ones(5, 2))[0], 1e-4)
