"""A law solves nothing twice, and never answers from parameters that it no longer has."""

import copy
import pickle
from unittest import mock

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.theory import pointwise, snapshot
from tests.helpers import close

GRID = np.linspace(-1, 2, 7) + 1j * np.linspace(-1.3, 1.3, 10)[:, None]


def law():
    return ht.SpectralLaw(ht.DeepHebbianRule(0.3, 1, 2), 0.4)


def test_equations_are_built_once_and_half_a_grid_is_solved_once():
    with (
        mock.patch.object(snapshot, "Equations", wraps=snapshot.Equations) as built,
        mock.patch.object(pointwise, "_solve", wraps=pointwise._solve) as solved,
    ):
        one = law()
        for ask in (one.density, one.eigenvector_correlator, one.green, one.contains):
            ask(GRID)
        one.right_edge()
    assert built.call_count == 1
    assert [len(call.args[1]) for call in solved.call_args_list] == [GRID.size / 2]


@pytest.mark.parametrize("values", [[1, 0.5 + 1j, 0.5 - 1j], [1, 0.5 + 1j], [1, 1j, 1j, -1j]])
def test_only_a_symmetric_spectrum_is_mirrored(values):
    far = np.array([300 + 400j, 300 - 400j])  # there G = 1/w + α⟨Λ⟩/w² + …
    green = ht.SpectralLaw.from_symbol(values, 0.4).green(far).numpy()
    np.testing.assert_allclose((green - 1 / far) * far**2, 0.4 * np.mean(values), atol=0.005)
    turned = ht.SpectralLaw.from_symbol(1j * np.array(values), 0.4)
    close(ht.SpectralLaw.from_symbol(values, 0.4).density(GRID), turned.density(1j * GRID), 1e-6)


def test_a_law_follows_its_rule_and_a_trained_activation():
    slope = torch.tensor(1.0, dtype=torch.float64)
    one = ht.SpectralLaw(ht.DeepHebbianRule(0, 1), 0.4, ht.GaussianCurrents(0.5, lambda r: slope * r.tanh()))
    edge, density = one.right_edge(), one.density(GRID)
    for changed in (one.rule.gamma, slope):
        changed.mul_(2)
        close(one.right_edge(), 2 * edge, 1e-8)
        close(one.density(2 * GRID), density / 4, 1e-6)
        changed.div_(2)


def test_editing_a_result_does_not_change_the_next():
    one = law()
    for ask in (one.contains, one.density, one.green):
        first = ask(GRID).clone()
        ask(GRID).zero_()
        assert torch.equal(ask(GRID), first)


def test_a_used_law_can_be_copied_pickled_and_differentiated():
    one = law()
    with torch.inference_mode():
        edge = one.right_edge().item()
    for twin in (copy.deepcopy(one), pickle.loads(pickle.dumps(one))):
        assert twin.right_edge() == edge
    one.rule.requires_grad_()
    slopes = torch.autograd.grad(one.right_edge(), [one.rule.c, one.rule.gamma])
    close(0.3 * slopes[0] + slopes[1], edge, 1e-8)  # the edge is homogeneous in the weights
