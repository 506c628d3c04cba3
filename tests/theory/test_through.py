import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from scripts.survey_laws import distance, enclosed
from tests.cells.examples import Oscillator
from tests.guard import guard
from tests.helpers import close

RULE, ADAPTING = ht.DeepHebbianRule(0, 1.5), Adapting(Current(), 0.5, 5)


def test_adaptation_loses_rest_at_the_least_modulus_of_its_impedance():
    omega = np.linspace(0.4, 0.5, 100_001)
    impedance = np.abs(1 + 1j * omega + 0.5 / (1 + 5j * omega))
    with guard():
        rest = ht.SpectralLaw(RULE, 0, disorder=impedance.min()).through(ADAPTING)
        edge, frequency = rest.right_edge(), rest.frequency()
    close(edge, 1, 1e-9)
    close(frequency, omega[impedance.argmin()], 2e-6)
    assert (round(impedance.min(), 4), round(frequency.item(), 4)) == (1.1143, 0.4481)
    close(ht.critical_gamma(0.3, cell=ADAPTING), impedance.min() / 1.3**0.5, 1e-8)


@pytest.mark.parametrize(
    "cell", [Filtered(Rate(), 1, order=2), Depressing(Current("sigmoid"), 0.5, 3), Oscillator()]
)
def test_sampled_eigenvalues_lie_within_the_image(cell):
    rest = ht.SpectralLaw(RULE, 0.2).through(cell, state=cell.variables)
    net = ht.HebbianNetwork.random(RULE, 600, 0.2, seed=0, cell=cell, dtype=torch.float64)
    values, boundary = ht.eigenvalues(net, reduced=True).numpy(), rest.boundary()
    curves = [each.numpy() for each in boundary.outer + boundary.voids]
    close(rest.right_edge(), max(each.real.max() for each in curves), 1e-3)
    close(rest.right_edge(), values.real.max(), 0.06)
    # A mode that J cannot reach stays put, as one eigenvalue that many share.
    moved = values[(np.abs(values[:, None] - values) < 1e-6).sum(1) < 10]
    assert (enclosed(curves, moved) | (distance(curves, moved) < 0.06)).all()
    assert enclosed(curves, moved).mean() > 0.6


def test_the_plain_cell_changes_nothing_and_outliers_count():
    groups = ht.Populations({"E": 0.8, "I": 0.2}, mean=[[5, -5], [5, -5]], receives=[1, 0], sends=[1, 0])
    law = ht.SpectralLaw(RULE, 0.2, populations=groups)
    close(law.through(Current()).right_edge(), 3, 1e-9)
    slow = law.through(Current(timescale=2, gain=3))
    close(slow.outliers(), [5], 1e-9)
    close(slow.frequency(), 0, 1e-9)
    assert ht.critical_gamma(0.2, populations=groups) == 0


def test_the_edge_has_gradients_in_the_law_and_in_the_cell():
    def edge(alpha, strength):
        cell = Adapting(Current(), torch.tensor(strength, dtype=torch.float64), 5)
        cell.strength.requires_grad_()
        return ht.SpectralLaw(RULE, alpha).through(cell).right_edge(), cell.strength

    alpha = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    value, strength = edge(alpha, 1.0)
    expected = [
        (edge(0.3 + a, 1 + b)[0] - edge(0.3 - a, 1 - b)[0]).item() / 2e-4 for a, b in 1e-4 * np.eye(2)
    ]
    close(torch.stack(torch.autograd.grad(value, [alpha, strength])), expected, 1e-6)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (Adapting(Current(timescale=torch.ones(5)), 1, 2), "differs by neuron in its cell.timescale"),
        (Current(gain=torch.ones(3, 1)), "differs by neuron"),
        ("tanh", "Pass a cell"),
    ],
)
def test_cells_that_differ_by_neuron_are_refused(cell, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ht.SpectralLaw(RULE, 0.2).through(cell)
    with pytest.raises((ValueError, TypeError), match=words):
        ht.MeanField(RULE, 0.2, cell=cell)


def test_a_cell_that_fires_at_rest_warns_and_takes_the_state_in_which_its_network_settles():
    cell, law = Current("sigmoid"), ht.SpectralLaw(RULE, 0.3)
    with pytest.warns(RuntimeWarning, match="fires or changes.*state="):
        law.through(cell)
    slope = 1 / (2 + 2 * np.cosh(-1.5))
    close(law.through(cell, state={"current": -1.5}).right_edge(), slope * law.right_edge(), 1e-9)
    close(ht.critical_gamma(0.3, cell=cell, state={"current": -1.5}), 1 / (slope * 1.3**0.5), 1e-8)
    with pytest.raises(ValueError, match="variables: current"):
        law.through(cell, state={"voltage": 0})
    with pytest.raises(ValueError, match="Pass cell too"):
        ht.critical_gamma(0.3, state={"current": 0})
