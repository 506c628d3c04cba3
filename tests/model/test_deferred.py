"""A deferred network against the dense matrix that it turns out to be, and against stored patterns in distribution."""

import copy
import logging
import pickle
import re

import numpy as np
import pytest
import scipy.stats
import torch

import hebbtorch as ht
from hebbtorch import _memory
from hebbtorch.couplings.base import Workload
from hebbtorch.couplings.on_demand import GaussianMatrix
from tests.guard import LiveBytes
from tests.helpers import close, normal

RULE = ht.LagRule({-1: -0.4, 0: 0.5, 1: 1.4})
EULER = {"method": "euler", "dt": 0.25}


def deferred(neurons=60, alpha=0.5, rule=RULE, **options):
    defaults = {"explicit": 4, "seed": 0, "tau": 1.0, "dtype": torch.float64}
    return ht.DeferredNetwork.random(rule, neurons, alpha, **defaults | options)


def revealed(net):
    """The stored network that it is, once every direction has been asked for."""
    everywhere = torch.eye(net.neurons, dtype=net.dtype)
    hidden = torch.stack([matrix(everywhere, 0).T for matrix in net.hidden])
    patterns = torch.cat([net.patterns, hidden.reshape(*net.batch_shape, -1, net.neurons)], -2)
    options = {name: getattr(net, name) for name in ("tau", "activation", "sequences", "cyclic", "form")}
    return ht.HebbianNetwork(patterns.detach(), net.rule, **options)


@pytest.mark.parametrize("shape", [(30, 50), (50, 30), (1, 9)])
@pytest.mark.parametrize("seed", range(3))
def test_products_in_any_order_are_those_of_one_matrix(shape, seed):
    matrix, stream, asked = GaussianMatrix(shape, seed, normal(0)), np.random.default_rng(seed), []
    for step in range(25):
        side = int(stream.integers(2))
        vectors = normal(stream.integers(1, 4), shape[1 - side], seed=step) * 10.0 ** stream.integers(-200, 9)
        vectors[-1] = vectors[0] * stream.integers(2)  # a repeat, or zero
        asked.append((vectors, side, matrix(vectors, side)))
    whole = matrix(torch.eye(shape[1], dtype=torch.float64), 0).T
    for vectors, side, found in asked:
        scale = vectors.abs().max().clamp_min(1e-300)
        close(found / scale, vectors / scale @ (whole if side else whole.T), 1e-9)


def test_the_matrix_is_standard_normal_though_each_question_depends_on_the_last_answer():
    matrix, vector = GaussianMatrix((80, 120), 0, normal(0)), normal(1, 120)
    for _ in range(30):  # power iteration, which seeks the largest singular value
        vector = matrix(matrix(vector / vector.norm(), 0), 1)
    whole = matrix(torch.eye(120, dtype=torch.float64), 0)
    assert scipy.stats.kstest(whole.ravel(), "norm").pvalue > 0.01
    assert vector.norm().sqrt() == pytest.approx(80**0.5 + 120**0.5, rel=0.06)


@pytest.mark.parametrize(
    ("model", "run"),
    [
        ({}, {"rtol": 1e-9}),
        ({"alpha": 2, "batch": 2, "activation": "relu", "rule": ht.LagRule({1: 0.6})}, EULER),
        (
            {"form": "rate", "sequences": 3, "cyclic": False},
            {"input": ht.Stimulus(normal(3, 60), 0.7), **EULER},
        ),
        ({"rule": normal(30, 30) / 4}, {"noise": 0.3, "seed": 1, **EULER}),
        ({"explicit": 99}, {"method": "rk4"}),
    ],
)
def test_it_runs_as_the_stored_network_that_it_turns_out_to_be(model, run):
    net, starts = deferred(**model), normal(3, 1, 60)
    first = ht.simulate(net, starts, 2, **run)
    later = ht.simulate(net, first, 1, **run)
    stored = revealed(net)
    expected = ht.simulate(stored, starts, 2, **run)
    close(first.overlaps, expected.overlaps[..., : net.patterns.shape[-2]], 1e-7)
    close(later.final, ht.simulate(stored, expected, 1, **run).final, 1e-7)


def test_its_exponents_and_gradients_are_those_of_that_network():
    def gradients(net):
        start = normal(200).requires_grad_()
        return torch.autograd.grad(
            ht.simulate(net, start, 2, **EULER).variance.sum(), [start, net.rule.weights]
        )

    def exponents(net):
        return ht.lyapunov_spectrum(net, normal(200), 3, transient=1, k=2, seed=0, **EULER).exponents

    net = deferred(200, 1, copy.deepcopy(RULE).requires_grad_())
    found = [*gradients(net), exponents(net)]
    assert net.directions < 100
    stored = revealed(net)
    for ours, theirs in zip(found, [*gradients(stored), exponents(stored.to_dense())], strict=True):
        close(ours, theirs, 1e-8)


@pytest.mark.parametrize("weights", [{1: 1.5}, {0: 1.0, 1: 1.0}, {-1: 0.8, 1: 1.2}])
def test_overlaps_and_variance_have_the_law_of_stored_gaussian_patterns(weights):
    """At a size so small that the scatter, and each neuron's reaction to itself, are large."""

    def outcomes(kind, batch, **options):
        net = kind.random(
            ht.LagRule(weights), 40, 0.75, batch=batch, distribution="gaussian", tau=1, **options
        )
        run = ht.simulate(net, net.patterns[:, 0], 3, method="map", dt=0.5)
        return torch.cat([run.overlaps[-1, :, :3], run.variance[-1, :, None]], -1).numpy()

    ours, stored = (
        outcomes(ht.DeferredNetwork, 200, explicit=3, seed=0),
        outcomes(ht.HebbianNetwork, 3000, seed=1),
    )
    assert scipy.stats.ks_2samp(ours, stored).pvalue.min() > 0.005
    assert scipy.stats.levene(ours, stored).pvalue.min() > 0.005


def test_a_large_one_follows_the_mean_field_in_the_memory_that_it_announced(caplog):
    rule = ht.DeepHebbianRule(0, 1.5)
    net = deferred(100_000, 1, rule, explicit=8, distribution="gaussian", dtype=torch.float32)
    with caplog.at_level(logging.INFO, "hebbtorch"), LiveBytes() as memory:
        run = ht.simulate(net, net.patterns[0], 5, **EULER)
    theory = ht.MeanField(rule, 1, tau=1).recall(5, patterns=8, **EULER)
    close(run.overlaps, theory.overlaps, 0.015)
    close(run.variance, theory.variance, 0.03)
    announced = 1e6 * int(re.search(r"needs up to (\d+) MB", caplog.text)[1])
    assert announced / 3 < memory.peak < announced


def test_in_float32_a_long_run_stays_one_network():
    net = deferred(500, 1, dtype=torch.float32)
    run = ht.simulate(net, net.patterns[0], 10, record="states", **EULER)
    ht.simulate(net, normal(500), 30, **EULER)
    close(ht.simulate(net, net.patterns[0], 10, record="states", **EULER).states, run.states, 5e-3)


@pytest.mark.parametrize("how", ["state_dict", "pickle", "float64"])
def test_a_restored_network_has_the_same_past_and_future(how, tmp_path):
    net = deferred(batch=2, dtype=torch.float32)
    past = ht.simulate(net, normal(60), 2, **EULER).final
    if how == "state_dict":
        torch.save(net.state_dict(), tmp_path / "net.pt")
        other = deferred(batch=2, seed=5, dtype=torch.float32)
        ht.simulate(other, normal(60), 4, **EULER)
        other.load_state_dict(torch.load(tmp_path / "net.pt"))
    else:
        other = pickle.loads(pickle.dumps(net)) if how == "pickle" else copy.deepcopy(net).double()
    future = [ht.simulate(each, normal(60, seed=1), 2, **EULER).final for each in (other, net)]
    close(*future, 1e-4 * (how == "float64"))
    close(ht.simulate(other, normal(60), 2, **EULER).final, past, 1e-4)


def test_a_state_dict_of_another_size_is_refused():
    with pytest.raises(ValueError, match="another size"):
        deferred(alpha=1).load_state_dict(deferred().state_dict())


def test_a_seed_gives_the_same_member_in_any_batch_and_the_explicit_patterns_of_a_stored_network():
    alone, together = (deferred(batch=batch) for batch in (None, 3))
    close(
        ht.simulate(together, normal(60), 2, **EULER).final[0],
        ht.simulate(alone, normal(60), 2, **EULER).final,
    )
    close(alone.patterns, ht.HebbianNetwork.random(RULE, 60, 0.5, seed=0).patterns[:4], 0)


def test_a_run_that_is_too_long_is_refused_with_a_duration_that_fits(monkeypatch):
    net = deferred(2000, 1)
    monkeypatch.setattr(_memory, "available", lambda _: 4e7)
    with pytest.raises(MemoryError, match="longest duration that fits") as refusal:
        ht.simulate(net, net.patterns[0], 400, **EULER)
    assert net.directions == 0
    longest = float(re.search(r"fits is ([\d.]+\d)", str(refusal.value))[1])
    with pytest.raises(MemoryError):
        ht.simulate(net, net.patterns[0], 1.2 * longest, **EULER)
    assert ht.simulate(net, net.patterns[0], longest, **EULER).ok


def test_an_adaptive_run_that_outgrows_its_memory_stops_and_can_go_on(monkeypatch):
    net, options = deferred(360, 1), {"rtol": 1e-7}
    with monkeypatch.context() as patch:
        patch.setattr(_memory, "fits", lambda shape, *_, **__: shape[-1] < 700 or net.directions < 100)
        with pytest.raises(MemoryError, match="no room for more") as stop:
            ht.simulate(net, net.patterns[0], 15, **options)
    part = stop.value.run
    assert 0 < part.clock < 15
    rest = ht.simulate(net, part, 15 - part.clock, **options)
    close(rest.final, ht.simulate(revealed(net), net.patterns[0], 15, **options).final, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        ht.eigenvalues,
        ht.eigenvector_overlaps,
        lambda net: ht.eigenvalues(net, normal(60), k=1),
        lambda net: ht.transient_growth(net, [1.0]),
        lambda net: ht.find_fixed_points(net, normal(2, 60)),
        lambda net: ht.lyapunov_spectrum(net, normal(60), 1),
        lambda net: net.coupling(),
        lambda net: net.to_dense(),
        lambda net: net.to_sparse(0.1),
        lambda net: net.operator(Workload()).transposed(),
    ],
)
def test_a_call_that_needs_all_of_j_says_that_there_is_none(call):
    with pytest.raises(ValueError, match="needs all of J, and a deferred network has none"):
        call(deferred())


def test_options_that_it_cannot_honour_are_refused():
    with pytest.raises(ValueError, match="post needs every entry"):
        deferred(post=ht.Step(0))
    with pytest.raises(ValueError, match="checkpoint=True saves nothing"):
        ht.simulate(deferred(), normal(60), 1, checkpoint=True)
    with pytest.raises(MemoryError, match="Lower neurons or alpha"):
        deferred(alpha=1e12)
