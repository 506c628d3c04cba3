import math

import pytest
import scipy.optimize

import hebbtorch as ht
from hebbtorch.meanfield.criterion import bracket


@pytest.mark.parametrize(("depth", "expected"), [(1, 0.237), (2, 0.519), (4, 1.379)])
def test_the_capacities_of_an_independent_solver(depth, expected):
    assert ht.capacity(ht.DeepHebbianRule(0, 2 / depth, depth), 16) == pytest.approx(expected, rel=0.005)


def test_a_linear_map_has_the_capacity_of_its_closed_form():
    """After two steps the last pattern has load γ², against the crosstalk's variance in sequences of three."""
    rule, options = ht.LagRule({1: 0.7}), {"activation": "linear", "method": "map", "threshold": 0.5}

    def correlation(alpha):
        first = 1 + alpha * 2 / 3
        return (1 + alpha * (2 / 3 * first + 1 / 3)) ** -0.5

    expected = scipy.optimize.brentq(lambda alpha: correlation(alpha) - 0.5, 0, 10)
    assert ht.capacity(rule, 3, **options) == pytest.approx(expected, rel=1e-3)


def test_a_weak_rule_is_followed_to_its_late_peak():
    rule = ht.DeepHebbianRule(0, 0.3)
    found = ht.capacity(rule, 5, tau=1).item()
    last = ht.MeanField(rule, found, length=5, tau=1).recall(40).correlations[:, -1]
    assert last.max() == pytest.approx(0.1, rel=0.005)


def test_a_rule_that_runs_backward_has_capacity_zero_with_a_remark():
    with pytest.warns(UserWarning, match="capacity is 0"):
        assert ht.capacity(ht.LagRule({-1: 1.5}), 4, method="map") == 0


@pytest.mark.parametrize(
    ("peak", "expected"),
    [
        (lambda load: 0.1 * 3 / load, (2, 4)),
        (lambda load: 0.1 * 0.01 / load, (2**-7, 2**-6)),
        (lambda load: 0.2 * math.exp(-(math.log(load / 2) ** 2)), (4, 8)),  # a window above the guess
        (lambda load: 0.05, (0, 1e-3)),
        (lambda load: 1, (50, math.inf)),
    ],
)
def test_the_bracket_holds_the_last_crossing(peak, expected):
    assert bracket(peak, 0.1, 0.5, 1e-3, 50) == expected


@pytest.mark.parametrize(
    ("rule", "options", "words"),
    [
        (ht.DeepHebbianRule(0.5, 2), {}, "mean field does not close"),
        (ht.DeepHebbianRule(0, 2), {"threshold": 1}, "threshold=1 is out of range"),
        (ht.DeepHebbianRule(0, 2), {"length": 1}, "length=1 is too small"),
    ],
)
def test_bad_arguments_are_named(rule, options, words):
    with pytest.raises(ValueError, match=words):
        ht.capacity(rule, **{"length": 8} | options)
