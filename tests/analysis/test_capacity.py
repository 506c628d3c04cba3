import functools
import math

import numpy as np
import pytest

import hebbtorch as ht
from hebbtorch.analysis.crossing import find_crossing

RULE, STEPS = ht.DeepHebbianRule(0, 2), {"method": "euler", "dt": 0.005, "threshold": 0.3}
CURVES = {  # each passes 1 at 1000, in the mean
    "gentle": lambda n, z: 1000 / n * (1 + 0.05 * z),
    "noisy": lambda n, z: (n / 1000) ** -0.7 + 0.15 * z,
    "bent": lambda n, z: (n / 1000) ** (-0.7 - 0.3 * math.log(n / 1000)) + 0.05 * z,
    "steep": lambda n, z: (n / 1000) ** -4 + 0.1 * z,
    "jump": lambda n, z: 6 if n < 1000 * math.exp(0.05 * z) else 0.1,
}


@pytest.mark.parametrize("name", CURVES)
def test_the_standard_error_of_a_crossing_is_its_scatter(name):
    stream, scores = np.random.default_rng(0), []
    for low in np.geomspace(480, 1050, 60):
        found = find_crossing(
            lambda n: CURVES[name](n, stream.normal()), low, 2 * low, 10**6, 0.03, (10, 400)
        )
        assert found.converged
        assert found.error <= 0.03 * found.place
        scores.append((found.place - 1000) / found.error)
    assert abs(np.mean(scores)) < 0.6
    assert 0.7 < np.std(scores) < 1.4


@pytest.mark.parametrize(
    "networks", [None, functools.partial(ht.HebbianNetwork.random, distribution="gaussian")]
)
def test_networks_have_the_capacity_of_the_mean_field(networks):
    found = ht.measure_capacity(RULE, 6, 3000, networks=networks, precision=0.04, seed=0, **STEPS)
    assert found.converged
    assert 0 < found.standard_error <= 0.04 * found.capacity
    assert abs(found.capacity - ht.capacity(RULE, 6, **STEPS)) < 3 * found.standard_error
    assert found.loads.shape == found.peaks.shape


def test_a_rule_that_holds_its_first_pattern_has_capacity_zero():
    with pytest.warns(UserWarning, match="capacity is 0"):
        found = ht.measure_capacity(ht.LagRule({0: 2}), 4, 400, seed=0, patience=0.05, **STEPS)
    assert found.capacity == 0
    assert found.standard_error.isnan()


def test_a_search_that_ends_early_says_so():
    with pytest.warns(UserWarning, match="capacity is 0.1 or more"):
        assert not ht.measure_capacity(RULE, 4, 400, max_load=0.1, seed=0, **STEPS).converged
    with pytest.warns(RuntimeWarning, match="precision=0.001 asks for more"):
        assert not ht.measure_capacity(RULE, 4, 400, precision=1e-3, max_runs=10, seed=0, **STEPS).converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"neurons": 1000}, "chance alone can reach threshold=0.1. Use 1,600"),
        ({"max_load": 0.001}, "cannot store two sequences"),
        ({"networks": functools.partial(ht.DeferredNetwork.random, explicit=2)}, "holds the first 4"),
    ],
)
def test_a_search_that_cannot_work_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ht.measure_capacity(RULE, 4, **{"neurons": 2000} | options)


def test_the_measurement_takes_the_options_of_the_theory():
    options = {"activation": ht.Erf(2), "tau": 2.0, "threshold": 0.3, "method": "euler", "dt": 1.0}
    found = ht.measure_capacity(RULE, 4, 2000, precision=0.05, seed=0, **options)
    assert abs(found.capacity - ht.capacity(RULE, 4, **options)) < 3 * found.standard_error
    for call in (ht.capacity, functools.partial(ht.measure_capacity, neurons=400, seed=0)):
        with pytest.warns(UserWarning, match="within patience=0.1 for each step, so its capacity is 0"):
            call(RULE, 8, **options | {"dt": 0.1, "patience": 0.1})
