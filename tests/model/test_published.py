"""Other papers' networks, at their own sizes."""

import pytest
import torch

import hebbtorch as ht
from scripts.example_moving_shape import frames
from tests.helpers import close


def gillett(neurons, count, weight, duration, **options):
    full = ht.HebbianNetwork.random(
        ht.LagRule({1: weight}),
        neurons,
        num_patterns=count,
        distribution="gaussian",
        cyclic=False,
        form="rate",
        seed=0,
        **options,
    )
    net, cue = (
        full.to_sparse(0.005, self_couplings=False, seed=0),
        options.get("post", torch.clone)(full.patterns[0]),
    )
    records = [
        "overlaps",
        "correlations",
        {"mean": lambda _, r: r.mean(), "square": lambda _, r: r.square().mean()},
    ]
    return ht.simulate(
        net, net.activation(cue), duration, method="euler", dt=0.001, save_every=0.001, record=records
    )


def check_peak(run, pattern, time, correlation):
    peak = run.overlaps[:, pattern].argmax()
    assert run.times[peak] == pytest.approx(time, rel=0.05)
    close(run.correlations[peak, pattern], correlation, 0.03)


def test_the_linear_rule_of_gillett_pereira_and_brunel_follows_their_theory():
    run = gillett(50_000, 16, 1, 0.2, activation=ht.ErfSigmoid(0.22, 0.1))
    close(run.overlaps[[10, 20], 1], [0.147, 0.108], 0.01)
    close(run["square"][[0, 10, 20]], [0.391, 0.161, 0.111], 0.01)
    check_peak(run, 15, 0.15, 0.44)


def test_their_threshold_rule_replays_at_low_rates():
    run = gillett(
        40_000,
        30,
        14,
        0.2,
        activation=ht.ErfSigmoid(0.07, 0.05),
        post=ht.Step(1.645, 0.8),
        pre=ht.Step(1.645),
    )
    check_peak(run, 10, 0.079, 0.41)
    check_peak(run, 20, 0.156, 0.39)
    close(run["mean"].mean(), 0.055, 0.01)


@pytest.mark.parametrize(
    ("weights", "first", "second"),
    [({0: 0.4, 1: 0.6}, 0.6, 0.6), ({-1: 0.2, 0: 0.2, 1: 0.8, 2: 0.3}, 0.8, 2.2 / 1.5)],
)
def test_the_tempo_is_that_of_farrell_and_pehlevan(weights, first, second):
    options = {"num_patterns": 100, "distribution": "gaussian", "activation": ht.Erf(0.1), "cyclic": False}
    net = ht.HebbianNetwork.random(ht.LagRule(weights), 35_000, tau=1, seed=0, **options)
    run, pattern = (
        ht.simulate(net, net.patterns[0], 55, save_every=0.1, rtol=1e-3),
        torch.tensor([10, 20, 30]),
    )
    close(run.times[run.overlaps.argmax(0)[pattern]], pattern / first - second / (2 * first**2), 1.2)


def test_similar_frames_replay_under_the_projection_rule_and_not_without():
    patterns = 2 * torch.tensor(frames()).flatten(1).float() - 1
    assert (patterns @ patterns.mT / 48**2)[~torch.eye(20, dtype=torch.bool)].mean() > 0.5

    def replay(decorrelate):
        net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(1, 2), cyclic=False, decorrelate=decorrelate)
        run = ht.simulate(net, patterns[0], 0.3, save_every=0.001, record=["overlaps", "correlations"])
        leaders = run.overlaps.argmax(-1)
        return leaders.unique_consecutive().tolist(), (
            run.correlations * (leaders[:, None] == torch.arange(20))
        ).amax(0)

    order, best = replay(True)
    assert order == list(range(20))
    assert best.min() > 0.95
    assert replay(False)[1].min() < 0.5
