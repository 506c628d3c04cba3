"""Combinations of rule, form, activation and storage, against NumPy and SciPy on a dense matrix."""

import itertools
import pickle

import numpy as np
import pytest
import scipy
import torch
from scipy.special import erf, ndtr

import hebbtorch as ht
from hebbtorch.couplings import choice
from tests.guard import guard
from tests.helpers import close, normal, same_set

N, P = 60, 5
XI, DRIVE = normal(P, N).numpy() + 0.3, normal(N, seed=1).numpy() / 5
X = 0.4 * np.eye(P) + 0.9 * np.roll(np.eye(P), 1, 0)
RULES = {  # the options, then post(ξ) and pre(ξ)
    "linear": ({}, XI, XI),
    "threshold": (
        {"post": ht.Step(0.5, 0.8), "pre": ht.Step(0.5)},
        (XI > 0.5) - 0.2,
        (XI > 0.5) - ndtr(-0.5),
    ),
    "projection": ({"decorrelate": True}, XI, XI),
    "all three": ({"post": "tanh", "pre": torch.sin, "decorrelate": True}, np.tanh(XI), np.sin(XI)),
}


def phi(h):
    return ndtr((h - 0.1) / 0.4)


def slope_of_phi(h):
    return scipy.stats.norm.pdf(h, 0.1, 0.4)


class Case:
    def __init__(self, rule, form, storage):
        options, post, self.seen = RULES[rule]
        self.pre = np.linalg.solve(self.seen @ XI.T / N, self.seen) if "decorrelate" in options else self.seen
        self.weight, self.is_rate = post.T @ X @ self.pre / N, form == "rate"
        self.net = ht.HebbianNetwork(
            XI, ht.DeepHebbianRule(0.4, 0.9), tau=1, activation=ht.ErfSigmoid(0.1, 0.4), form=form, **options
        )
        if storage != "hebbian":
            self.net = getattr(self.net, f"to_{storage}")(keep=0.5, seed=0)
            self.weight = 2 * self.weight * (self.net.coupling().numpy() != 0)
        self.start = phi(XI[0]) if self.is_rate else XI[0]

    def slope(self, r, drive=DRIVE):
        return (phi(self.weight @ r + drive) if self.is_rate else self.weight @ phi(r) + drive) - r

    def jacobian(self, r):
        """Without the leak."""
        return (
            slope_of_phi(self.weight @ r + DRIVE)[:, None] * self.weight
            if self.is_rate
            else self.weight * slope_of_phi(r)
        )


# Each two options meet at least once. tests/cells/ takes every kind of cell through every kind of storage.
COMBINATIONS = [
    (rule, ("current", "rate")[index % 2], storage)
    for index, (rule, storage) in enumerate(itertools.product(RULES, ["hebbian", "dense", "sparse"]))
]


@pytest.fixture(params=COMBINATIONS, ids=" ".join)
def case(request):
    return Case(*request.param)


@pytest.mark.parametrize("changing", [False, True])
def test_a_run_and_its_records_match_scipy(case, changing):
    def drive(t):
        return DRIVE * np.cos(float(t) * changing)

    with guard():
        run = ht.simulate(
            case.net,
            case.start,
            4,
            input=drive if changing else DRIVE,
            rtol=1e-9,
            atol=0,
            record=["overlaps", "correlations", "variance"],
        )
    states = scipy.integrate.solve_ivp(
        lambda t, r: case.slope(r, drive(t)), (0, 4), case.start, "DOP853", run.times, rtol=1e-11, atol=1e-13
    ).y.T
    rates = states if case.is_rate else phi(states)
    close(case.net.coupling(), case.weight)
    close(case.net(0, case.start), case.slope(case.start, 0))
    close(run.final, states[-1], 1e-7)
    close(run.overlaps, rates @ case.pre.T / N, 1e-7)
    close(run.correlations, np.corrcoef(rates, case.seen)[:-P, -P:], 1e-7)
    close(run.variance, states.var(-1), 1e-7)


def test_spectra_are_those_of_the_jacobian(case):
    jacobian, options = case.jacobian(case.start), {"input": DRIVE}
    values, left, right = scipy.linalg.eig(jacobian, left=True)
    with guard():
        found, first = (
            ht.eigenvalues(case.net, case.start, **options),
            ht.eigenvalues(case.net, case.start, k=2, **options),
        )
        overlaps = ht.eigenvector_overlaps(case.net, case.start, **options)[1]
        growth = ht.transient_growth(case.net, [1.5], case.start, **options)
    same_set(found, values, 1e-7)
    close(first.real, np.sort(values.real)[::-1][:2].copy())
    close(overlaps[0], abs(left[:, values.real.argmax()].conj() @ right[:, values.real.argmax()]) ** -2, 1e-6)
    close(growth[0], np.linalg.norm(scipy.linalg.expm(1.5 * (jacobian - np.eye(N))), 2))


def test_a_fixed_point_solves_the_equation_and_its_exponent_is_its_edge(case, monkeypatch):
    monkeypatch.setattr(choice, "_MAX_DIRECT", 10)
    with guard():
        settled = ht.simulate(case.net, case.start, 80, input=DRIVE, record=[]).final
        points = ht.find_fixed_points(case.net, torch.stack([settled, 1.01 * settled]), input=DRIVE)
        found = ht.lyapunov_spectrum(
            case.net, points.states[0], 30, transient=10, k=2, dt=1, input=DRIVE, seed=0
        )
    point = points.states[0].numpy()
    edge = np.linalg.eigvals(case.jacobian(point)).real.max()
    assert (points.converged.all(), points.distinct.tolist()) == (True, [True, False])
    assert np.abs(case.slope(point)).max() < 1e-9
    close(points.right_edge, edge, 1e-8)
    close(found.exponents[0], edge - 1, 0.04)


def test_the_exponent_of_a_chaotic_rate_network_is_that_of_two_nearby_runs():
    net = ht.DenseNetwork(4 * normal(80, 80) / 80**0.5, tau=1, form="rate")
    options = {"method": "rk4", "dt": 0.1, "input": ht.Stimulus(normal(70, 80, seed=2) / 3, 1.0)}
    start = normal(80, seed=1).tanh()
    pair = ht.simulate(
        net,
        torch.stack([start, start + 1e-12 * normal(80, seed=3)]),
        70,
        save_every=35,
        record="states",
        **options,
    )
    distance = (pair.states[:, 0] - pair.states[:, 1]).norm(dim=-1)
    exponent = ht.lyapunov_spectrum(net, start, 35, transient=35, k=1, seed=0, **options).exponents[0]
    assert exponent > 0.1
    close(exponent, (distance[2] / distance[1]).log() / 35, 0.01)


def test_gradients_reach_the_patterns_and_the_rule_through_every_option(case):
    def loss(patterns, gamma):
        options = {name: getattr(case.net, name) for name in ("tau", "activation", "form", "decorrelate")}
        net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(0.4, gamma), post="tanh", **options)
        net = net.to_sparse(0.5, seed=0) if isinstance(case.net, ht.SparseNetwork) else net
        return ht.simulate(net, case.start, 1, method="rk4", dt=0.5, record="correlations").correlations[-1]

    given = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (XI, 0.9)]
    assert torch.autograd.gradcheck(loss, given, fast_mode=True)


def test_it_survives_pickling(case):
    close(pickle.loads(pickle.dumps(case.net)).overlaps(case.start), case.net.overlaps(case.start), 0)


def test_the_activations_are_their_formulas():
    h = np.linspace(-3, 3, 41)
    formulas = {
        "relu": h.clip(0),
        "sigmoid": 1 / (1 + np.exp(-h)),
        "erf": erf(h),
        "softplus": np.log1p(np.exp(h)),
        "linear": h,
    }
    formulas |= {
        ht.Erf(0.3): 2 * ndtr(h / 0.3) - 1,
        ht.ErfSigmoid(0.1, 0.4): phi(h),
        ht.Step(0.0, 0.8): (h > 0) - 0.2,
    }
    for activation, expected in formulas.items():
        close(ht.DenseNetwork(np.eye(41), activation=activation).rates(h), expected)
    assert abs(ht.Step(1.645)(normal(10**6)).mean()) < 1e-3


def test_the_projection_rule_gives_j_the_eigenvalues_of_x_exactly():
    net = ht.HebbianNetwork(
        normal(20, 300).float() + 1, ht.DeepHebbianRule(1, 2), cyclic=False, decorrelate=True
    )
    close(ht.eigenvalues(net, reduced=True), 1, 1e-6)


def test_disorder_has_its_variance_and_leaves_the_mask_of_a_seed_alone():
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1), 400, 0.1, seed=0)
    added = net.to_dense(keep=0.5, disorder=1.5, seed=1).weight - net.to_dense(keep=0.5, seed=1).weight
    close(added.std() * 20, 1.5, 0.01)


def test_flat_and_tiny_rates_have_sound_correlations():
    net = ht.HebbianNetwork(XI.astype(np.float32), X, form="rate")
    close(net.correlations(np.full(N, 0.3)), 0, 0)
    close(net.correlations(1e-30 * XI[1])[1], 1, 1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ht.HebbianNetwork(XI[[0, 1, 2, 1, 3]], X, decorrelate=True), "dependent, or nearly: 1, 3"),
        (
            lambda: ht.HebbianNetwork(np.float32([*XI[:4], XI[0] / 3 - XI[2]]), X, decorrelate=True),
            ": 0, 2, 4",
        ),
        (lambda: ht.HebbianNetwork(XI * [[1], [0], [1], [1], [1]], X, decorrelate=True), r"nearly: 1\."),
        (lambda: ht.HebbianNetwork(XI[:, :3], X, decorrelate=True), "5 patterns of 3 neurons"),
        (lambda: ht.HebbianNetwork(XI, X, post=torch.log), r"post\(patterns\) holds NaN"),
        (lambda: ht.HebbianNetwork(XI, X, pre=lambda x: x - x.mean()), "pre is not elementwise"),
        (lambda: ht.HebbianNetwork(XI, X, form="rates"), "form='rates'"),
        (lambda: ht.eigenvalues(ht.HebbianNetwork(XI, X), input=DRIVE), "without a state"),
        (lambda: ht.eigenvalues(ht.HebbianNetwork(XI, X), k=N + 1), "k=61"),
        (lambda: ht.Erf(0), "width=0"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
