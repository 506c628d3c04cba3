"""populations.json has model-computed values from an independent NumPy solver."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import hebbtorch as ht
from scripts import survey_laws
from tests.guard import guard
from tests.helpers import close

REFERENCE = json.loads((Path(__file__).parent / "populations.json").read_text())
HALVES, RULE, NO_RULE = {"a": 0.5, "b": 0.5}, ht.DeepHebbianRule(0, 1.5), ht.LagRule({1: 0})


def law_of(rule=RULE, alpha=0.3, gains=None, shares=HALVES, **tables):
    return ht.SpectralLaw(rule, alpha, gains, populations=ht.Populations(shares, **tables))


@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values(row):
    rule, tables = (
        ht.LagRule({int(k): v for k, v in row["weights"].items()}),
        ("mean", "disorder", "receives", "sends"),
    )
    outliers, w = (
        [complex(*each) for each in row["outliers"]],
        [complex(*each["w"]) for each in row["points"]],
    )
    with guard():
        shares = dict(zip("abc", row["shares"], strict=False))
        law = law_of(rule, row["alpha"], row.get("gains"), shares, **{key: row[key] for key in tables})
        found, edge, green, density = law.outliers(), law.right_edge(), law.green(w), law.density(w)
    close(found, outliers, 1e-8)
    close(edge, max(row["bulk_edge"], outliers[0].real), 1e-8)
    close(green, [complex(*each["green"]) for each in row["points"]], 1e-6)
    close(density, [each["density"] for each in row["points"]], 1e-4)


@pytest.mark.parametrize(
    ("options", "radius", "zeros"),
    [
        ({"sends": [1, -1]}, 1.5 * 0.3**0.5, 0.7),  # the senders cancel, and T vanishes outside the bulk
        ({"sends": [1, 0], "receives": [0, 1], "disorder": [[0, 1], [0, 0]]}, (0.3 * 2.25 / 4) ** 0.25, 0.4),
        ({"alpha": 0, "shares": {"a": 0.8, "b": 0.2}, "disorder": [[0, 1], [2, 0]]}, 0.64**0.25, 0.6),
        ({"alpha": 0, "disorder": [[1, 0], [5, 0.5]]}, 0.5**0.5, 0),  # what runs one way does not count
    ],
)
def test_discs_in_closed_form(options, radius, zeros):
    law = law_of(**options)
    close(law.spectral_radius(), radius, 1e-8)
    close(law.zero_fraction(), zeros, 1e-9)
    assert law.contains([0.99j * radius, 1.01j * radius]).tolist() == [True, False]


def test_like_populations_are_one_and_measured_gains_go_to_their_blocks():
    rule, gains, w = ht.DeepHebbianRule(0.4, 1), torch.tensor([0.5, 1.0, 0.2, 1.5]), [0.5 + 0.3j, 1.1]
    whole, split = ht.SpectralLaw(rule, 0.4, gains, disorder=0.3), law_of(rule, 0.4, gains, disorder=0.3)
    close(split.right_edge(), whole.right_edge(), 1e-9)
    close(split.eigenvector_correlator(w), whole.eigenvector_correlator(w), 1e-7)
    by_blocks, by_list = (law_of(rule, 0.4, each, sends=[1, 0.3]) for each in (gains, [gains[:2], gains[2:]]))
    close(by_blocks.green(w), pickle.loads(pickle.dumps(by_list)).green(w), 1e-12)


def test_the_boundary_turns_the_corner_where_two_spectra_cross():
    rule = ht.DeepHebbianRule(0.5, 1.5)
    (outer,) = law_of(rule, 0.1, sends=[1, 0], receives=[1, 0], disorder=[[0, 0], [0, 1.1]]).boundary().outer
    close(outer.real.min(), -1.1 * 0.5**0.5, 1e-3)
    close(outer.real.max(), ht.SpectralLaw(rule, 0.2).right_edge() / 2, 1e-3)


def test_eigenvectors_spread_into_a_population_that_only_listens():
    w, alone = torch.tensor([0.3 + 0.2j]), law_of(alpha=0, disorder=[[1, 0], [0, 0]])
    # Chalker and Mehlig's correlator, on half of the neurons.
    close(alone.eigenvector_correlator(w), (0.5 - 0.13) / math.pi, 1e-7)
    spread = law_of(alpha=0, disorder=[[1, 0], [2, 0]]).eigenvector_correlator(w)
    close(spread / alone.eigenvector_correlator(w), 1 + 4 * 0.5 / 0.13, 1e-6)
    assert law_of(alpha=0, disorder=[[1, 0], [2, 1]]).eigenvector_correlator(w).isinf()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"alpha": 0.05, "mean": [[0.8, 0], [0, 0]]}, [0.4 * 0.95]),  # in the void, where G = (1 − α)/w
        ({"alpha": 0, "disorder": 1, "mean": [[4, 1], [0, 4]]}, [2, 2]),
        ({"alpha": 0, "disorder": 1, "mean": [[4, -4], [4, -4]]}, []),
        ({"alpha": 0, "mean": [[2, -4], [4, 2]]}, [1 + 2j, 1 - 2j]),  # with no bulk at all
        ({"shares": {"all": 1}, "sends": -2, "mean": 5, "gains": [2]}, [10]),
    ],
)
def test_outliers_in_closed_form(options, expected):
    found = law_of(**options).outliers()
    assert len(found) == len(expected)
    assert found.numpy() == pytest.approx(np.array(expected), abs=1e-6)


def test_an_outlier_that_is_the_edge_has_its_gradient():
    def edge(c):
        return law_of(ht.LagRule({0: c, 1: 1.0}), mean=[[6, 0], [0, -1]], sends=[1, 0.5]).right_edge()

    c = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(edge(c), c)[0], (edge(0.5001) - edge(0.4999)) / 2e-4, 1e-6)


def test_sparse_excitation_and_inhibition():
    groups = ht.Populations({"E": 0.8, "I": 0.2}, mean=[[5, -30], [5, -30]])
    law = ht.SpectralLaw.diluted(NO_RULE, 0, 0.05, populations=groups, neurons=2000)
    close(law.outliers(), [-2], 1e-8)
    close(law.right_edge(), 1.378, 1e-3)
    with pytest.raises(ValueError, match="Pass neurons="):
        ht.SpectralLaw.diluted(NO_RULE, 0, 0.05, populations=groups)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gains": [1, 1, 1]}, "3 entries, but there are 2 populations"),
        ({"gains": [-1, 0.5]}, "positive one"),
        ({"gains": ht.GaussianCurrents(1), "shift": 0.2}, "along a line"),
    ],
)
def test_what_the_law_cannot_do_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ht.SpectralLaw(RULE, 0.1, populations=ht.Populations(HALVES), **options)


def test_senders_of_both_signs_converge_next_to_the_origin():
    w = 1e-6 * np.exp(1j * np.array([1.0, 2.0]))
    close(torch.from_numpy(w) * law_of(alpha=0.02, sends=[1, -0.8]).green(w), [0.98, 0.98], 1e-3)


@pytest.mark.parametrize(("index", "radius"), [(2091, 1e-7), (2115, 1e-7), (2125, 1e-7), (3111, 1e-7)])
def test_rounding_and_weakly_coupled_populations_do_not_stop_the_solver(index, radius):
    law, w = survey_laws.draw(index), radius * np.exp(1j * np.array([0.3, 1.0, 2.0]))
    close(torch.from_numpy(w) * law.green(w), [law.zero_fraction().item()] * 3, 2e-3)


def test_a_slice_of_the_survey():
    assert survey_laws.faults(15) == []
