import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import hebbtorch as ht
from tests.helpers import close, network, normal

RULE = ht.LagRule({0: 0.5, 1: 1.5, -2: 0.25})
OPEN = 0.5 * np.eye(4) + 1.5 * np.eye(4, k=-1) + 0.25 * np.eye(4, k=2)
CYCLIC = OPEN + 1.5 * np.eye(4, k=3) + 0.25 * np.eye(4, k=-2)
OWN = normal(8, 8).numpy()


@pytest.mark.parametrize(
    ("rule", "options", "matrix"),
    [
        (RULE, {}, RULE.matrix(8).numpy()),
        (RULE, {"sequences": 2}, block_diag(CYCLIC, CYCLIC)),
        (RULE, {"sequences": 2, "cyclic": False}, block_diag(OPEN, OPEN)),
        (ht.LagRule({9: 1, -9: 1}), {"cyclic": False}, np.zeros((8, 8))),
        (OWN, {}, OWN),
    ],
)
def test_every_structure_equals_its_dense_matrix(rule, options, matrix):
    patterns, state = normal(3, 8, 20).numpy(), normal(5, 3, 20, seed=1).numpy()
    coupling = patterns.swapaxes(1, 2) @ matrix @ patterns / 20
    hebbian = ht.HebbianNetwork(patterns, rule, tau=0.5, **options)
    for net in (hebbian, hebbian.to_dense()):
        close(net.coupling(), coupling)
        close(net(0, state), ((coupling @ np.tanh(state)[..., None])[..., 0] - state) / 0.5)
        close(net.overlaps(state), (patterns @ np.tanh(state)[..., None])[..., 0] / 20)
        close(net.gains(state), 1 / np.cosh(state) ** 2)


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
def test_member_k_is_the_same_network_whatever_the_batch_or_dtype(distribution):
    many = network(batch=5, distribution=distribution).patterns
    assert torch.equal(
        network(batch=2, distribution=distribution, dtype=torch.float32).patterns, many[:2].float()
    )
    assert torch.equal(network(distribution=distribution).patterns, many[0])
    assert not torch.equal(many[0], many[1])
    assert abs(many.mean()) < 0.05
    assert abs(many.var() - 1) < 0.05


def test_large_seeds_do_not_collide_and_no_seed_follows_torch():
    assert not torch.equal(network(seed=1).patterns, network(seed=1 + 2**32).patterns)
    torch.manual_seed(3)
    first, second = network(seed=None), network(seed=None)
    torch.manual_seed(3)
    assert torch.equal(first.patterns, network(seed=None).patterns)
    assert not torch.equal(first.patterns, second.patterns)


def test_a_network_shares_its_rule_and_leaves_its_dtype_alone():
    rule = ht.DeepHebbianRule(0, 1.1)
    net = ht.HebbianNetwork.random(rule, 50, 0.1)
    assert net.rule is rule
    assert (net.coupling().dtype, rule.gamma.dtype) == (torch.float32, torch.float64)
    assert set(net.state_dict()) == {"patterns", "rule.c", "rule.gamma", "rule.depth"}
    assert net.float().rule.gamma.dtype == torch.float32


def test_dilution_keeps_the_mean_and_member_k():
    net = network(200, 9, batch=3, distribution="gaussian")
    diluted = net.to_dense(keep=0.25, self_couplings=False, seed=1)
    kept = diluted.weight != 0
    assert kept.double().mean() == pytest.approx(0.25, abs=0.01)
    assert not kept.diagonal(dim1=1, dim2=2).any()
    close(diluted.weight[kept], 4 * net.coupling()[kept])
    alone = network(200, 9, distribution="gaussian").to_dense(keep=0.25, self_couplings=False, seed=1)
    close(alone.weight, diluted.weight[0])


def test_any_activation_gets_its_derivative_even_in_inference_mode():
    net, state = network(activation=torch.sin), normal(120)
    with torch.inference_mode():
        close(net.gains(state), state.cos())


def test_the_callers_patterns_are_not_written_to():
    patterns = torch.ones(2, 3)
    ht.HebbianNetwork(patterns, RULE).patterns.data.zero_()
    assert patterns.all()


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (
            lambda: ht.HebbianNetwork.random(RULE, 1000, 0.0001),
            "alpha=0.0001 with neurons=1000 stores no pattern",
        ),
        (lambda: ht.HebbianNetwork.random(RULE, -5, 0.1), "neurons=-5"),
        (lambda: ht.HebbianNetwork.random(RULE, 100), "exactly one"),
        (lambda: ht.HebbianNetwork.random(RULE, 1e7, 1.0), "GB"),
        (lambda: network(2_000_000, 1).coupling(), "Dense J .* GB"),
        (lambda: network(sequences=3), "sequences=3"),
        (lambda: network(seed=-1), "seed=-1"),
        (lambda: network(tau=0), "tau=0"),
        (lambda: network(activation="relu6"), "activation='relu6'"),
        (lambda: network(activation=lambda r: r.softmax(-1)), "elementwise"),
        (lambda: network(activation=torch.nn.ReLU(inplace=True)), "in place"),
        (lambda: network().overlaps(torch.ones(7)), "120 neurons"),
        (lambda: network(batch=3).overlaps(torch.ones(2, 120)), "broadcast"),
        (lambda: network().to_dense(keep=2), "keep=2"),
        (lambda: ht.HebbianNetwork([[1, float("inf")]], RULE), "patterns holds NaN or infinity"),
        (lambda: ht.HebbianNetwork([[1, 1], [1]], RULE), "regular array"),
        (lambda: ht.HebbianNetwork(torch.ones(3, 5), torch.eye(2)), r"\(3, 3\)"),
        (lambda: ht.DenseNetwork(torch.ones(3, 5)), "square"),
        (lambda: ht.DenseNetwork(torch.eye(3)).overlaps(torch.ones(3)), "patterns"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=named):
        build()
