"""reference.json has model-computed values from an independent NumPy solver."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from scripts import survey_mean_field
from tests.guard import guard
from tests.helpers import close, normal

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())["steady"]
NO_RULE = ht.LagRule({1: 0})


def steady(rule, alpha, **options):
    return ht.MeanField(rule, alpha, **{"tau": 1} | options).steady_state()


@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values(row):
    rule = ht.LagRule({int(lag): weight for lag, weight in row["weights"].items()})
    with guard():
        state = steady(rule, row["alpha"], disorder=row["disorder"], noise=row["noise"], tau=0.02)
    tolerance = 1e-3 if row["noise"] else 1e-5
    assert state.variance.item() == pytest.approx(row["variance"], rel=tolerance)
    assert state.max_exponent.item() * 0.02 == pytest.approx(row["max_exponent"], rel=tolerance)
    assert state.half_time.item() / 0.02 == pytest.approx(row["half_time"], rel=1e-3)
    close(np.interp(state.half_time, state.lags, state.autocovariance), state.variance / 2, 1e-3)


@pytest.mark.parametrize(
    ("disorder", "exponent"), [(1.5, 0.046746), (2, 0.112458), (3, 0.235461), (5, 0.433697)]
)
def test_gaussian_couplings_have_the_exponents_of_rnn_lyapunov(disorder, exponent):
    close(steady(NO_RULE, 0, disorder=disorder).max_exponent, exponent, 1e-6)


def test_the_mean_gain_of_gillett_pereira_and_brunel_reaches_one_at_the_critical_disorder():
    state = steady(NO_RULE, 0, disorder=0.47876**0.5, activation=ht.ErfSigmoid(0.22, 0.1))
    close(torch.stack([state.variance, state.plateau]), [0.086264, 0.071753], 2e-6)
    close(state.gains.moment(1), 1, 1e-5)


@pytest.mark.parametrize(("alpha", "gamma"), [(0.001, 1.5), (0.3, 1.002 / 1.3**0.5), (0.001, 1.009), (2, -3)])
def test_the_variance_obeys_the_closed_form_at_depth_one(alpha, gamma):
    x = np.linspace(-9, 9, 3001)
    weights = scipy.stats.norm.pdf(x) * (x[1] - x[0])

    def balance(variance):
        log_cosh, gain = np.log(np.cosh(variance**0.5 * x)), weights @ np.cosh(variance**0.5 * x) ** -2
        return (1 - (gamma * gain) ** 2) / 2 - alpha * gamma**2 * (
            weights @ (log_cosh - weights @ log_cosh) ** 2
        ) / variance**2

    exact = scipy.optimize.brentq(balance, 1e-4, 100, xtol=1e-15)
    assert steady(ht.DeepHebbianRule(0, gamma), alpha).variance.item() == pytest.approx(exact, rel=1e-6)


def test_the_exponent_is_that_of_the_lowest_level_in_a_well():
    state, alpha, gamma = steady(ht.DeepHebbianRule(0, 2), 0.7, activation="erf"), 0.7, 2
    covariance, spread = state.autocovariance.numpy(), 1 + 2 * state.variance.item()
    gain_products = 4 / np.pi / np.sqrt(spread**2 - 4 * covariance**2)
    well = (
        1 - gamma**2 * 4 / np.pi / spread - alpha * gamma**2 * np.append(gain_products[:0:-1], gain_products)
    )
    step = state.lags[1].item()
    level = scipy.linalg.eigvalsh_tridiagonal(well + 2 / step**2, np.full(len(well) - 1, -1 / step**2))[0]
    assert state.max_exponent.item() == pytest.approx((1 - level) ** 0.5 - 1, rel=2e-3)


def test_below_the_onset_it_rests_and_the_exponent_is_the_right_edge():
    rule = ht.DeepHebbianRule(0, -0.4, 3)
    state = steady(rule, 0.3, disorder=0.2)
    assert (state.variance, math.isnan(state.half_time)) == (0, True)
    close(state.max_exponent, ht.SpectralLaw(rule, 0.3, state.gains, disorder=0.2).right_edge() - 1, 1e-8)


def test_exactly_at_the_onset_it_rests():
    state = steady(ht.DeepHebbianRule(0, 1.5**-0.5), 0.5)
    close(torch.stack([state.variance, state.max_exponent]), 0, 1e-8)


def test_a_linear_network_under_noise_has_its_closed_form():
    state = steady(NO_RULE, 0, disorder=0.8, noise=0.3, activation="linear")
    close(state.autocovariance, 0.09 / 0.6 * (-0.6 * state.lags).exp(), 1e-5)
    close(state.max_exponent, -0.2, 1e-7)
    close(steady(NO_RULE, 0, noise=0.3).variance, 0.09, 1e-8)


def test_a_sigmoid_network_stands_still_at_the_variance_of_a_sampled_one():
    state = steady(ht.DeepHebbianRule(0, 1.5), 0.5, activation="sigmoid")
    net = ht.HebbianNetwork.random(
        ht.DeepHebbianRule(0, 1.5), 2000, 0.5, batch=2, activation="sigmoid", tau=1, seed=0
    )
    assert (state.plateau, state.max_exponent < 0) == (state.variance, True)
    assert ht.simulate(net, normal(2000), 15).final.square().mean().item() == pytest.approx(
        state.variance.item(), rel=0.1
    )


def test_motion_on_a_plateau_sets_in_as_the_square_of_a_hyperbolic_secant():
    # With x = Δ − Δ(∞) small, x″ = ax − bx². So x ∝ sech²(√a t/2), and the lowest level in its well is −5a/4.
    state = steady(NO_RULE, 0, disorder=10.153, activation="sigmoid")
    rate = math.acosh(2**0.5) / state.half_time.item()
    moving = (state.autocovariance - state.plateau) / (state.variance - state.plateau)
    close(moving, (rate * state.lags).cosh() ** -2, 1e-3)
    assert state.max_exponent.item() == pytest.approx(2.5 * rate**2, rel=2e-3)


def test_a_weak_relu_has_a_state_under_noise_that_a_sampled_network_shares():
    state = steady(NO_RULE, 0, disorder=1, noise=0.5, activation="relu")
    net = ht.DenseNetwork(normal(1500, 1500).float() / 1500**0.5, activation="relu", tau=1)
    run = ht.simulate(net, torch.zeros(1500), 30, method="euler", noise=0.5, seed=0)
    assert run.variance[30:].mean().item() == pytest.approx(state.variance.item(), rel=0.08)


@pytest.mark.parametrize(
    "index",
    [2, 8, 9, pytest.param(1018, marks=pytest.mark.slow), 2035, pytest.param(4093, marks=pytest.mark.slow)],
)  # 1018 oscillates at α = 0.001; 2035 is frozen; 4093 rings faintly under noise
def test_a_slice_of_the_survey(monkeypatch, index):
    if index in (1018, 2035):
        monkeypatch.setattr(survey_mean_field, "draw_cell", lambda _: {"adapting": None, "filtered": None})
    assert survey_mean_field.faults(index) == []


@pytest.mark.parametrize(
    ("rule", "options", "words"),
    [
        ({0: 0.5, 1: 1}, {}, "lag 0.*simulate"),
        ({-1: 0.5, 1: 1}, {}, "both sides.*simulate"),
        ({1: 3}, {"activation": "relu"}, "no bounded"),
        ({1: 1}, {"activation": "linear", "noise": 0.1}, "no bounded"),
        ({1: 1}, {"activation": torch.exp}, "no bounded"),
        ({1: 1}, {"activation": ht.Step(0)}, "jumps at 0"),
        ({1: 1}, {"length": 8}, "length=8"),
        ({1: 1}, {"disorder": -1}, "disorder=-1"),
    ],
)
def test_what_has_no_steady_state_is_refused_with_the_reason(rule, options, words):
    with pytest.raises(ValueError, match=words):
        steady(ht.LagRule(rule), 0.5, **options)


def test_a_time_scale_beyond_any_grid_is_reported(monkeypatch):
    monkeypatch.setattr("hebbtorch.meanfield.grid._MAX_INTERVALS", 256)
    with pytest.raises(ht.ConvergenceError, match="time scale"):
        steady(ht.DeepHebbianRule(0, 1.5), 0.001)
