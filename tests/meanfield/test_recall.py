import json
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from tests.guard import guard
from tests.helpers import close

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())["recall"]


@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values(row):
    rule = ht.LagRule({int(lag): weight for lag, weight in row["weights"].items()})
    with guard():
        run = ht.MeanField(rule, row["alpha"], length=row["length"], disorder=row["disorder"]).recall(
            0.1, save_every=0.01, patterns=12
        )
    close(run.times, np.arange(11) / 100)
    close(run.variance[row["times"]], row["variance"], 1e-4)
    close(run.overlaps[row["times"]], row["overlaps"], 1e-4)


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ({1: 1, 2: 1}, {}),
        ({-1: 1.5}, {"noise": 0.4, "disorder": 0.5}),
        ({1: 2, 3: -1}, {"length": 6, "activation": ht.ErfSigmoid(0.2, 0.5)}),
        ({1: 1.2}, {"activation": "relu"}),
    ],
)
def test_euler_steps_equal_the_mean_of_networks_that_take_them(weights, options):
    neurons, batch, steps = 600, 60, {"method": "euler", "dt": 0.5}
    theory = ht.MeanField(ht.LagRule(weights), 0.3, tau=1, **options)
    shape = {"sequences": 180 // theory.length, "cyclic": False} if theory.length else {}
    net = ht.HebbianNetwork.random(
        theory.rule,
        neurons,
        0.3,
        batch=batch,
        distribution="gaussian",
        activation=theory.activation,
        tau=1,
        seed=0,
        **shape,
    )
    net = net.to_dense(disorder=theory.disorder, seed=0) if theory.disorder else net
    run = ht.simulate(
        net,
        net.patterns[:, 0],
        4.2,
        noise=theory.noise,
        seed=0,
        record=["overlaps", "correlations", "variance"],
        **steps,
    )
    course = theory.recall(4.2, **steps)
    close(course.times, run.times, 1e-6)
    for name in ("overlaps", "correlations", "variance"):
        sampled = run[name] if name == "variance" else run[name][..., course.patterns]
        allowed = 4 * sampled.std(1) / batch**0.5 + 5 / neurons
        assert ((sampled.mean(1) - getattr(course, name)).abs() < allowed).all(), name


def test_the_flow_is_the_limit_of_euler_steps_also_under_noise():
    theory = ht.MeanField(ht.DeepHebbianRule(0, 1, 2), 0.4, noise=0.5, activation=ht.Erf(0.5), tau=1)
    flow, coarse, middle, fine = (
        theory.recall(3, patterns=10, **steps)
        for steps in ({}, *({"method": "euler", "dt": dt} for dt in (0.05, 0.025, 0.0125)))
    )
    for name in ("overlaps", "variance"):
        close(
            getattr(flow, name),
            (8 * getattr(fine, name) - 6 * getattr(middle, name) + getattr(coarse, name)) / 3,
            2e-4,
        )


def test_without_a_load_any_rule_follows_its_ordinary_equation():
    rule = ht.LagRule({-1: 0.4, 0: 0.3, 2: 1})
    mixing = rule.matrix(101).numpy()

    def gain(loads):
        return 2 / np.sqrt(np.pi * (1 + 2 * (loads**2).sum(0)))

    run = ht.MeanField(rule, 0, activation="erf", tau=1).recall(5)
    loads = scipy.integrate.solve_ivp(
        lambda _, k: gain(k) * mixing @ k - k,
        (0, 5),
        np.eye(101)[0],
        t_eval=run.times,
        rtol=1e-10,
        atol=1e-12,
    ).y
    assert run.patterns[-1] == -1
    close(run.overlaps, (gain(loads) * loads).T[:, run.patterns], 1e-4)
    close(run.overlaps.abs().sum(-1), (gain(loads) * loads).sum(0), 1e-3)


def test_recall_approaches_the_steady_state_and_a_fading_one_keeps_its_correlations():
    theory = ht.MeanField(ht.DeepHebbianRule(0, 2), 1, tau=1)
    gaps = 1 - theory.recall(30, save_every=15).variance / theory.steady_state().variance
    assert 0 < gaps[2] < min(gaps[1] / 2.5, 0.01)  # it closes as a power of the time
    faded = ht.MeanField(ht.DeepHebbianRule(0, 0.2), 0, tau=1).recall(40)
    assert faded.variance[-1] < 1e-25
    close(faded.correlations[-1].norm(), 1, 1e-4)


def test_the_default_patterns_are_those_reached():
    rule = ht.DeepHebbianRule(0, 1.5)
    counts = [
        len(ht.MeanField(rule, 0.1, length=length, tau=1).recall(0.5).patterns) for length in (None, 5, 100)
    ]
    assert counts == [16, 5, 16]


def test_bad_input_is_named():
    theory = ht.MeanField(ht.DeepHebbianRule(0, 1.5), 0.1, length=4)
    for options, words in (
        ({"dt": 0.001}, "method='euler'"),
        ({"method": "rk4"}, "euler"),
        ({"patterns": 5}, "length=4"),
    ):
        with pytest.raises(ValueError, match=words):
            theory.recall(0.1, **options)
    for length, words in ((None, "no bounded"), (50, "without bound")):
        with pytest.raises(ValueError, match=words):
            ht.MeanField(ht.DeepHebbianRule(0, 8), 0.5, length=length, activation=torch.relu).recall(
                0.2, method="euler"
            )
