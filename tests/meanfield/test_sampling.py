import pickle

import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Current, Depressing
from hebbtorch.meanfield import sampling, theory
from tests.guard import guard
from tests.helpers import close

STEPS = {"method": "euler", "dt": 0.5, "save_every": 1}


def test_a_weak_noisy_cue_of_an_attractor_follows_the_published_solver():
    """That of davidclark1/TransientDyanmicsAssocMem."""
    mean_field = ht.MeanField(ht.DeepHebbianRule(1.5 / 0.2**0.5, 0), 0.2, tau=1, distribution="rademacher")
    run = mean_field.recall(
        10, method="euler", dt=0.25, save_every=1, cue=1.35, jitter=0.654, tolerance=0.007, seed=0
    )
    close(run.overlaps[[1, 4, 10], 0], [0.959, 0.911, 0.771], 0.02)
    assert 0 < run.standard_error.max() <= 0.007


@pytest.mark.parametrize(
    ("weights", "options", "steps"),
    [({-1: 1.2, -2: 0.6}, {}, {}), ({1: 1.5}, {"disorder": 0.7, "length": 4, "noise": 0.2}, STEPS)],
)
def test_samples_agree_with_the_equations_where_those_close(monkeypatch, weights, options, steps):
    def recall():
        mean_field = ht.MeanField(ht.LagRule(weights), 0.2, tau=1, cell=Current(gain=1.2), **options)
        return mean_field.recall(2, cue=-0.6, jitter=0.5, seed=1, **steps)

    solved = recall()
    monkeypatch.setattr(theory, "why_sampled", lambda _: "the test wants it")
    with guard():
        sampled = recall()
    columns = [solved.patterns.tolist().index(each) for each in sampled.patterns.tolist()]
    assert not solved.standard_error.any()
    close(sampled.times, solved.times, 1e-12)
    close(sampled.overlaps, solved.overlaps[:, columns], 0.015)
    close(sampled.variance, solved.variance, 0.02)
    assert 0.5 < ((sampled.overlaps - solved.overlaps[:, columns]) / sampled.standard_error).std() < 2


def test_a_nonlinear_cell_follows_stored_networks_and_a_seed_repeats_it():
    rule, cell = ht.DeepHebbianRule(0.5, 2), Depressing(Current("sigmoid", gain=4), 0.5, 3)
    mean_field = ht.MeanField(rule, 0.02, tau=1, cell=cell, distribution="rademacher")
    run, again = (mean_field.recall(3, patterns=4, seed=0, **STEPS) for _ in range(2))
    net = ht.HebbianNetwork.random(rule, 5000, 0.02, batch=8, seed=0, tau=1, cell=cell)
    close(run.overlaps, ht.simulate(net, net.patterns[:, 0], 3, **STEPS).overlaps.mean(1)[:, :4], 0.015)
    assert torch.equal(run.overlaps, again.overlaps)


def test_a_recall_that_outruns_the_stored_patterns_gets_more(monkeypatch):
    monkeypatch.setattr(ht.MeanField, "_reach", lambda _, span, side: 5 * (side > 0))
    mean_field = ht.MeanField(ht.LagRule({1: 3}), 0.01, tau=1, distribution="rademacher")
    run = mean_field.recall(7, method="map", tolerance=0.02, seed=0)
    assert run.overlaps.argmax(-1).tolist() == list(range(8))


def test_a_tolerance_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(sampling, "_NUMBERS", 2**22)
    with pytest.warns(RuntimeWarning, match="standard error of .* tolerance=1e-05"):
        run = ht.MeanField(ht.DeepHebbianRule(1, 1), 0.1, tau=1).recall(1, tolerance=1e-5, seed=0, **STEPS)
    assert run.standard_error.max() > 1e-5


def test_bad_input_is_named():
    noisy = ht.MeanField(ht.DeepHebbianRule(1, 1), 0.1, noise=0.1)
    for options, words in [
        ({}, "noise needs fixed steps"),
        ({"jitter": -1}, "jitter"),
        ({"tolerance": 0}, "tolerance"),
    ]:
        with pytest.raises(ValueError, match=words):
            noisy.recall(0.01, **options)
    with pytest.raises(ValueError, match="distribution"):
        ht.MeanField(ht.DeepHebbianRule(1, 1), 0.1, distribution="uniform")


def test_a_recall_that_was_pickled_without_a_standard_error_has_none():
    run = ht.MeanField(ht.DeepHebbianRule(0, 1), 0.1).recall(0.01)
    del vars(run)["standard_error"]
    assert torch.equal(pickle.loads(pickle.dumps(run)).standard_error, torch.zeros_like(run.overlaps))
