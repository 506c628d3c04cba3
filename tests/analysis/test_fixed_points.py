import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import hebbtorch as ht
from tests.helpers import close, dense, network, normal


def test_two_bistable_neurons_have_nine_points_with_known_stability():
    net = ht.DenseNetwork(2 * torch.eye(2, dtype=torch.float64))
    points = ht.find_fixed_points(net, 1.5 * normal(200, 2))
    root = brentq(lambda r: 2 * math.tanh(r) - r, 1, 3)
    found = points.states[points.distinct] / root
    close(found, found.round())
    assert len(found.round().unique(dim=0)) == len(found) == 9
    assert torch.equal(points.unstable_directions[points.distinct], (found.round() == 0).sum(-1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_rank_p_search_finds_what_the_dense_one_does_in_every_network(dtype):
    net, push = network(80, 4, c=2, gamma=0.2, batch=2, dtype=dtype), 0.05 * normal(80)
    guesses = 2 * net.patterns.transpose(0, 1).repeat(2, 1, 1) + 0.1 * normal(8, 2, 80)
    low, dense = (ht.find_fixed_points(each, guesses, input=push) for each in (net, net.to_dense()))
    assert low.converged.all()
    close(low.states, dense.states, 1e-4)
    close((net.coupling() @ low.states.tanh()[..., None])[..., 0] + push.to(dtype), low.states, 1e-4)
    assert low.distinct.tolist() == [[True, True]] * 4 + [[False, False]] * 4
    assert not low.unstable_directions.any()


def test_guesses_without_batch_axes_serve_every_network():
    net = network(batch=3)
    points = ht.find_fixed_points(net, torch.zeros(3, 120))
    assert points.states.shape == (3, 3, 120)
    assert (
        points.unstable_directions[0].tolist()
        == (np.linalg.eigvals(net.coupling()).real > 1).sum(-1).tolist()
    )


def test_a_member_with_no_fixed_point_says_so_and_spares_the_others():
    net = ht.DenseNetwork(torch.tensor([[[1.0]], [[0.5]]]), activation=lambda r: r + 0)
    points = ht.find_fixed_points(net, torch.ones(1, 2, 1), input=1.0)
    assert (points.converged.tolist(), points.distinct.tolist()) == ([[False, True]], [[False, True]])
    assert points.unstable_directions.tolist() == [[-1, 0]]
    close(points.residual, [[1, 0]], 1e-6)


@pytest.mark.parametrize(
    ("guesses", "input", "named"),
    [
        (torch.ones(120), None, "guess"),
        (torch.ones(2, 7), None, "120"),
        (torch.ones(2, 120), torch.sin, "constant"),
    ],
)
def test_bad_arguments_are_named(guesses, input, named):
    with pytest.raises((ValueError, TypeError), match=named):
        ht.find_fixed_points(network(), guesses, input=input)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fixed_point_on_a_kink_is_undecided_in_every_copy(dtype):
    points = ht.find_fixed_points(dense([[2.0]], dtype, activation=torch.relu), [[0.5], [-0.5], [1e-7]])
    assert (points.undecided.all(), points.distinct.sum()) == (True, 1)
    assert (points.unstable_directions == -1).all()
    assert "1 undecided" in repr(points)
    off_it = ht.find_fixed_points(dense([[2.0]], dtype, activation=torch.relu), [[3.0], [-3.0]], input=-1e-3)
    assert off_it.unstable_directions.tolist() == [1, 0]
    steep = ht.find_fixed_points(dense([[2.0]], dtype, activation=lambda r: torch.tanh(1e3 * r)), [[0.0]])
    assert steep.unstable_directions.tolist() == [1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_root_at_a_bifurcation_counts_once_and_its_branches_count_apart(dtype):
    def roots(net, guesses, **options):
        return int(ht.find_fixed_points(net, guesses, **options).distinct.sum())

    line = torch.linspace(-2, 2, 41)[:, None]
    for c, count in ((1.0, 1), (1.01, 3)):
        net = network(100, 1, c=c, gamma=0, dtype=dtype)
        assert roots(net, line * net.patterns[0]) == count
    shifted = dense([[1.0]], dtype, activation=lambda r: torch.tanh(r - 3))
    assert roots(shifted, line + 3, input=3) == 1
    assert roots(dense([[1.0]], dtype, activation=torch.square), line, input=0.25) == 1  # (r − ½)² = 0
