"""disordered.json has model-computed values from an independent NumPy solver."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from tests.guard import guard
from tests.helpers import close, network, normal

REFERENCE = json.loads((Path(__file__).parent / "disordered.json").read_text())["spectra"]


@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values(row):
    rule = ht.LagRule({int(lag): weight for lag, weight in row["weights"].items()})
    gains, w = ht.GaussianCurrents(row["current_variance"]), [complex(*point["w"]) for point in row["points"]]
    law = ht.SpectralLaw(rule, row["alpha"], gains, disorder=row["disorder"], shift=row["shift"])
    close(law.right_edge(), row["right_edge"], 1e-8)
    close(law.green(w), [complex(*point["green"]) for point in row["points"]], 1e-6)
    for found, name in ((law.density(w), "density"), (law.eigenvector_correlator(w), "correlator")):
        assert found.tolist() == pytest.approx([point[name] for point in row["points"]], rel=1e-4, abs=1e-10)


@pytest.mark.parametrize(("gamma", "alpha"), [(1.5, 0), (0, 0.3)])
def test_disorder_alone_gives_the_circular_law(gamma, alpha):
    law, w = (
        ht.SpectralLaw(ht.DeepHebbianRule(0, gamma), alpha, disorder=2, shift=0.5),
        np.array([0, 0.5, 1 + 1j]),
    )
    close(law.density(w), 1 / (4 * math.pi), 1e-7)
    close(law.eigenvector_correlator(w), (4 - np.abs(w - 0.5) ** 2) / (16 * math.pi), 1e-6)
    close((law.boundary().outer[0] - 0.5).abs(), 2, 1e-7)
    close(torch.stack([law.right_edge(), law.spectral_radius(), law.zero_fraction()]), [2.5, 2.5, 0], 1e-8)
    close(law.unstable_fraction(), (math.acos(0.25) - 0.25 * 0.9375**0.5) / math.pi, 1e-5)


def test_the_cloud_at_zero_is_an_island_inside_a_void():
    def level(radius):
        return 0.05 * 2.25 / abs(radius**2 - 2.25) + 0.25 / radius**2 - 1

    with guard():
        law = ht.SpectralLaw(ht.DeepHebbianRule(0, 1.5), 0.05, disorder=0.5)
        (ring, cloud), (void,) = law.boundary().outer, law.boundary().voids
    close(ring.abs(), scipy.optimize.brentq(level, 1.501, 3), 1e-7)
    # Inside the circle of Λ, m = −α and so w = (1 − α) z.
    close(void.abs(), 0.95 * scipy.optimize.brentq(level, 1, 1.499), 1e-7)
    close(cloud.abs(), 0.95 * scipy.optimize.brentq(level, 0.1, 1), 1e-7)
    assert law.contains([0, 0.9, 1.5]).tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("weights", "shift"), [({1: 1, 2: 1}, -0.7), ({0: -2, 1: 0.5}, 1.3), ({1: 1, -1: -1}, 0.4)]
)
def test_a_shift_alone_moves_all_of_the_spectrum_with_its_atom(weights, shift):
    plain, moved = (ht.SpectralLaw(ht.LagRule(weights), 0.2, shift=each) for each in (0, shift))
    close(moved.right_edge(), plain.right_edge() + shift, 1e-8)
    assert (moved.zero_fraction(), moved.green(shift).isinf()) == (0, True)
    assert (moved.lies_on_a_line(), len(moved.boundary().voids)) == (
        plain.lies_on_a_line(),
        len(plain.boundary().voids),
    )
    w = np.array([0.9j, 0.3 + 0.2j, -2])
    assert torch.equal(moved.contains(w + shift), plain.contains(w))
    close(moved.green(w[1] + shift), plain.green(w[1]), 1e-7)
    assert (moved.unstable_fraction() > 0.79) == (shift > 1)


@pytest.mark.parametrize(
    ("c", "self_couplings", "activation"), [(0, True, "tanh"), (1, False, "tanh"), (1, False, "relu")]
)
def test_diluted_networks_follow_their_law(c, self_couplings, activation):
    net = network(900, 180, c=c, gamma=0.8, depth=2, activation=activation).to_sparse(
        0.3, self_couplings=self_couplings, seed=0
    )
    values, rule = ht.eigenvalues(net, normal(900)), ht.DeepHebbianRule(c, 0.8, 2)
    law = ht.SpectralLaw.diluted(rule, 0.2, 0.3, self_couplings=self_couplings, gains=net.gains(normal(900)))
    assert values[0].real.item() == pytest.approx(law.right_edge().item(), rel=0.05)
    close(law.zero_fraction(), (values.abs() < 1e-10).double().mean(), 1e-3)
    w = 0.6 * np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
    close((w * law.green(w).numpy()).mean().real, (values.abs() < 0.6).double().mean(), 0.01)


def test_the_edge_has_exact_gradients_in_the_disorder_the_shift_and_the_dilution():
    def edges(c, gamma, alpha, keep, disorder, shift):
        rule, gains = ht.DeepHebbianRule(c, gamma), torch.tensor([0.5, 1.0, 0.8], dtype=torch.float64)
        diluted = ht.SpectralLaw.diluted(rule, alpha, keep, self_couplings=False, gains=gains)
        return (
            diluted.right_edge()
            + 2 * ht.SpectralLaw(rule, alpha, disorder=disorder, shift=shift).spectral_radius()
        )

    for shift in (0.0, -0.3):
        given = [
            torch.tensor(value, dtype=torch.float64, requires_grad=True)
            for value in (0.4, 1, 0.3, 0.5, 0.6, shift)
        ]
        assert torch.autograd.gradcheck(edges, given, eps=1e-4, atol=1e-6, fast_mode=True)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda rule: ht.SpectralLaw.diluted(rule, 0.1, 0.5), "self_couplings=False"),
        (lambda rule: ht.SpectralLaw.diluted(rule, 0.1, 2), "keep=2"),
        (lambda rule: ht.SpectralLaw(rule, 0.1, disorder=-1), "disorder=-1"),
        (lambda rule: ht.SpectralLaw(rule, 0), "alpha=0"),
        (lambda rule: ht.SpectralLaw(ht.LagRule({1: 0}), 0.1, shift=1), "zero rule"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make(ht.DeepHebbianRule(1, 1))
