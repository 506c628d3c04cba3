"""Eigenvalues that rounding would scatter are exact, or are flagged."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current
from tests.helpers import close, network, normal

RNG = np.random.default_rng(0)
MODULE = 0.25 * sp.random_array((100, 100), density=0.2, rng=1, data_sampler=RNG.standard_normal).toarray()
TOP = np.linalg.eigvals(MODULE).real.max()
SMALL = np.array([[0.5, 1.0], [0.1, 0.5]])  # with the eigenvalues 0.5 ± √0.1
ACYCLIC = sp.tril(sp.random_array((700, 700), density=0.05, rng=2), -1).toarray()


def shuffled(matrix):
    order = np.random.default_rng(1).permutation(len(matrix))
    return matrix[order][:, order]


def chain(block, length, strength):
    return np.kron(np.eye(length), block) + strength * np.kron(np.eye(length, k=-1), np.ones_like(block))


EXACT = {  # J, and its rightmost real parts
    "chain of layers": (np.kron(np.eye(40, k=-1), np.full((20, 20), 0.1)), [0, 0, 0]),
    "acyclic graph": (shuffled(ACYCLIC), [0, 0, 0]),
    "chain of loops": (shuffled(chain(SMALL, 320, 1.0)), [0.5 + 0.1**0.5] * 3),
    "chain of modules": (chain(MODULE, 7, 0.01), [TOP] * 7),
    "separate modules": (np.kron(np.eye(8), MODULE), [TOP] * 8),
}


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize(
    ("kind", "dtype"), [(ht.SparseNetwork, torch.float32), (ht.DenseNetwork, torch.float64)]
)
def test_groups_that_drive_each_other_one_way_have_their_exact_eigenvalues(name, kind, dtype):
    weight, expected = EXACT[name]
    net = kind(torch.tensor(weight, dtype=dtype))
    close(ht.eigenvalues(net, k=len(expected)).real, expected, 2e-5)
    unstable = (
        len(weight) // 100 * int((np.linalg.eigvals(MODULE).real > 1).sum()) if "modules" in name else 0
    )
    assert ht.find_fixed_points(net, torch.zeros(1, len(weight))).unstable_directions.item() == unstable


def test_that_holds_for_any_cell_and_for_links_that_silent_neurons_cut():
    adapting = ht.SparseNetwork(ACYCLIC, cell=Adapting(Current(), 0.1, 10))
    close(ht.eigenvalues(adapting, k=2).real, [1 + np.linalg.eigvals([[-1, -1], [0.01, -0.1]]).max()] * 2)
    ring, state = ht.SparseNetwork(1.5 * np.roll(np.eye(700), 1, 0), activation="relu"), torch.ones(700)
    state[3] = -1
    close(ht.eigenvalues(ring, state, k=1).abs(), [0])


@pytest.mark.parametrize("copies", [1, 2])
def test_large_components_go_through_arnoldi_one_by_one(copies):
    block = sp.random_array((620, 620), density=0.03, rng=3, data_sampler=RNG.standard_normal).toarray() / 5
    weight = sp.block_diag([*[block] * copies, ACYCLIC[:50, :50]], "lil")
    weight[-1, 0] = 1
    expected = np.repeat(np.sort(np.linalg.eigvals(block).real)[::-1], copies)[:4]
    close(ht.eigenvalues(ht.SparseNetwork(weight), k=4).real, expected, 1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_copies_that_a_symmetry_makes_in_a_connected_network_are_all_found(dtype):
    """Seven modules that all drive each other alike have each eigenvalue of MODULE + 0.02 six times."""
    weight = np.kron(np.eye(7), MODULE) - 0.02 * np.kron(1 - np.eye(7), np.eye(100))
    close(
        ht.eigenvalues(ht.SparseNetwork(torch.tensor(weight, dtype=dtype)), k=6).real, [TOP + 0.02] * 6, 1e-4
    )


@pytest.mark.parametrize(("gain", "unstable"), [(0.9, 0), (1.1, 9)])
def test_a_ring_is_well_conditioned_and_gets_no_warning(gain, unstable):
    net = ht.DenseNetwork(gain * torch.eye(60).roll(1, 0))
    close(ht.eigenvalues(net, k=1), [gain], 1e-5)
    assert ht.find_fixed_points(net, torch.zeros(1, 60)).unstable_directions.item() == unstable


def rotated_chain(size, dtype):
    basis = np.linalg.qr(normal(size, size).numpy())[0]
    return torch.tensor(basis @ (2.5 * np.eye(size, k=-1)) @ basis.T, dtype=dtype)


def open_projection(**options):
    return network(300, 60, c=0, cyclic=False, decorrelate=True, dtype=torch.float32, **options)


def hidden_layers():
    """The chain of layers, with loops inside each layer that add no eigenvalue."""
    within = np.outer(np.resize([1, -1], 20), np.ones(20)) / 10
    return np.kron(np.eye(40, k=-1), np.full((20, 20), 0.1)) + np.kron(np.eye(40) + np.eye(40, k=1), within)


DOUBTFUL = {  # all eigenvalues are 0, and no entry shows that
    "float32": lambda: ht.DenseNetwork(rotated_chain(60, torch.float32)),
    "float64": lambda: ht.DenseNetwork(rotated_chain(60, torch.float64)),
    "written out": lambda: open_projection().to_dense(),
    "sparse": lambda: ht.SparseNetwork(torch.tensor(hidden_layers(), dtype=torch.float32)),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_where_rounding_decides_the_edge_is_flagged_and_the_count_undecided(name):
    net = DOUBTFUL[name]()
    with pytest.warns(RuntimeWarning, match="Rounding alone can move the rightmost"):
        ht.eigenvalues(net, k=1)
    with pytest.warns(RuntimeWarning, match="undecided"):
        assert ht.find_fixed_points(net, torch.zeros(1, net.neurons)).undecided.all()


def test_an_open_sequence_is_exact_at_rest_and_with_gains_right_or_flagged():
    net = open_projection()
    close(ht.eigenvalues(net, torch.zeros(300), k=1).abs(), [0], 0)
    assert ht.find_fixed_points(net, torch.zeros(1, 300)).unstable_directions.item() == 0
    flagged = []
    for size in (1e-3, 0.03, 1):
        state = size * normal(300).float()
        expected = ht.eigenvalues(open_projection().double(), state, k=1).real if size > 0.01 else 0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = ht.eigenvalues(net, state, k=1).real
        flagged.append(bool(caught))
        assert caught or abs(found - expected) < 0.01
    assert (flagged[0], flagged[-1]) == (True, False)


def test_an_eigenvalue_of_one_leaves_the_count_undecided_unless_it_is_exact():
    rotation = torch.linalg.qr(normal(6, 6))[0]
    with pytest.warns(UserWarning, match="within rounding of 1"):
        points = ht.find_fixed_points(
            ht.DenseNetwork(rotation @ torch.diag(torch.linspace(0, 1, 6).double()) @ rotation.T),
            torch.zeros(1, 6),
        )
    assert points.undecided.all()
    assert (
        ht.find_fixed_points(ht.DenseNetwork(torch.eye(3)), torch.zeros(1, 3)).unstable_directions.item() == 0
    )


def test_the_gradient_reaches_an_entry_that_is_zero():
    weight = torch.tensor([[2.0, 3.0], [0.0, 1.0]], requires_grad=True)
    close(
        torch.autograd.grad(ht.eigenvalues(ht.DenseNetwork(weight)).real[0], weight)[0],
        [[1, 0], [3, 0]],
        1e-5,
    )
