import numpy as np
import pytest
import torch

import hebbtorch as ht
from tests.helpers import close, same_set


def test_a_positive_lag_drives_the_next_pattern():
    close(ht.DeepHebbianRule(0.5, 2).matrix(3), [[0.5, 0, 2], [2, 0.5, 0], [0, 2, 0.5]])


def test_lags_that_meet_modulo_p_add_up():
    close(ht.DeepHebbianRule(0.5, 1, depth=5).matrix(2), [[2.5, 3], [3, 2.5]])
    close(ht.LagRule({-1: 1, 2: 10, 0: 100}).matrix(1), [[111]])


@pytest.mark.parametrize("seed", range(4))
def test_the_symbol_gives_the_eigenvalues_of_the_matrix(seed):
    rng = np.random.default_rng(seed)
    weights = {int(lag): rng.normal() for lag in rng.choice(np.arange(-9, 10), 4, replace=False)}
    rule, theta = ht.LagRule(weights), 2 * np.pi * np.arange(7) / 7
    close(rule.symbol(theta), sum(weight * np.exp(-1j * lag * theta) for lag, weight in weights.items()))
    same_set(rule.symbol(theta), np.linalg.eigvals(rule.matrix(7)), 1e-10)


def test_rules_keep_python_floats_exactly_and_start_frozen():
    deep, lag = ht.DeepHebbianRule(0.1, 1.1, 2), ht.LagRule({1: 0.1})
    assert (deep.c.item(), deep.gamma.item(), lag.weights.item()) == (0.1, 1.1, 0.1)
    assert set(deep.state_dict()) == {"c", "gamma", "depth"}
    assert set(lag.state_dict()) == {"weights", "lags"}
    assert not any(parameter.requires_grad for parameter in [*deep.parameters(), *lag.parameters()])


def test_a_tensor_that_requires_gradients_stays_in_its_graph():
    gamma = torch.tensor(1.5, requires_grad=True)
    ht.DeepHebbianRule(0, gamma, 2).matrix(5).sum().backward()
    assert gamma.grad == 10


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: ht.DeepHebbianRule(float("nan"), 1), "c=nan"),
        (lambda: ht.DeepHebbianRule(0, "1"), "gamma='1'"),
        (lambda: ht.DeepHebbianRule(0, 1, 0), "depth=0"),
        (lambda: ht.LagRule({1: torch.nn.Parameter(torch.ones(()))}), "rule.weights"),
        (lambda: ht.LagRule({}), "weights is empty"),
        (lambda: ht.LagRule([1.5]), "weights is a list"),
        (lambda: ht.LagRule({0.5: 1}), "lag=0.5"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=named):
        build()
