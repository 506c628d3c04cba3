import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import hebbtorch as ht
from hebbtorch.theory import pointwise
from scripts import survey_laws
from tests.helpers import close, network, normal

SHIFT = ht.DeepHebbianRule(0, 1)
POINTS = torch.view_as_complex(normal(12, 2))


def deep(c, gamma, depth=1, alpha=0.4, gains=None):
    return ht.SpectralLaw(ht.DeepHebbianRule(c, gamma, depth), alpha, gains)


@pytest.mark.parametrize("alpha", [0.001, 0.5, 1.0, 3.0])
def test_the_shift_rule_follows_its_closed_forms(alpha):
    law, boundary = ht.SpectralLaw(SHIFT, alpha), ht.SpectralLaw(SHIFT, alpha).boundary()
    close(boundary.outer[0].abs(), math.sqrt(1 + alpha), 1e-8)
    assert [void.abs().mean().item() for void in boundary.voids] == pytest.approx(
        [(1 - alpha) ** 1.5] * (alpha < 1)
    )
    close(law.zero_fraction(), max(0, 1 - alpha))

    within = (1 - min(alpha, 1) * torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)).requires_grad_()
    squared = within * (2 * within + alpha - 1) ** 2 / (within + alpha)
    (slope,) = torch.autograd.grad(squared.sum(), within)
    w = squared.detach().sqrt() * np.exp(0.7j)
    close(law.green(w) * w, within, 1e-9)
    close(law.density(w) * math.pi * slope, 1, 1e-5)
    correlator = within * (1 - within) * (within + alpha - 1) / (math.pi * (within + alpha) * squared)
    close(law.eigenvector_correlator(w) / correlator, 1, 1e-5)


def test_the_origin():
    ring, critical, disc = (ht.SpectralLaw(SHIFT, alpha) for alpha in (0.5, 1, 3))
    assert (ring.contains(0), ring.density(0), ring.green(0).isinf()) == (False, 0, True)
    assert critical.density(0) == math.inf
    close(disc.density(0), 3 / (4 * math.pi), 1e-6)
    close(disc.green(0), 0, 1e-5)


def test_measured_gains_follow_the_closed_form_with_zeros_included():
    gains = (1 / normal(500).cosh() ** 2) * (normal(500, seed=1) > 0.5)
    law = ht.SpectralLaw(SHIFT, 0.6, gains)
    close(law.right_edge(), (0.6 * gains.square().mean() + gains.mean() ** 2).sqrt(), 1e-9)
    close(law.zero_fraction(), (gains == 0).double().mean())


def test_gaussian_currents_work_for_any_activation_and_variance():
    close(
        ht.SpectralLaw(SHIFT, 0.3, ht.GaussianCurrents(2, torch.relu)).right_edge(),
        math.sqrt(0.15 + 0.25),
        1e-9,
    )
    mean = quad(lambda r: np.exp(-(r**2) / 2e4) / np.cosh(r) ** 2, -40, 40)[0] / math.sqrt(2e4 * math.pi)
    close(ht.GaussianCurrents(1e4).moment(1), mean, 1e-10)


def test_a_fine_symbol_gives_the_law_of_its_rule():
    rule, gains = ht.LagRule({-1: 0.3, 0: 0.2, 2: 1}), ht.GaussianCurrents(0.5)
    exact = ht.SpectralLaw(rule, 0.8, gains)
    sampled = ht.SpectralLaw.from_symbol(rule.symbol(2 * np.pi * np.arange(500) / 500), 0.8, gains)
    close(sampled.right_edge(), exact.right_edge(), 1e-8)
    close(sampled.density(POINTS / 2), exact.density(POINTS / 2), 1e-6)


def test_a_coarse_symbol_falls_into_islands_that_hold_the_sampled_eigenvalues():
    law = ht.SpectralLaw.from_symbol(SHIFT.symbol(2 * np.pi * np.arange(5) / 5), 0.05)
    assert (len(law.boundary().outer), len(law.boundary().voids)) == (5, 0)
    values = ht.eigenvalues(network(6000, 300, c=0, gamma=1, sequences=60), reduced=True)
    curves = [curve.numpy() for curve in law.boundary().outer]
    assert survey_laws.distance(curves, values[~law.contains(values)].numpy()).max() < 0.03
    close(ht.SpectralLaw.from_symbol([0, 1, 1j], 0.9).zero_fraction(), 0.4)


def test_clustered_gains_split_the_spectrum_too():
    assert len(deep(2, 0.2, alpha=5, gains=[1, 0.05]).boundary().outer) == 2


def test_sampled_eigenvector_overlaps_follow_the_correlator():
    law = ht.SpectralLaw(SHIFT, 0.5)
    values, overlaps = ht.eigenvector_overlaps(network(600, 300, c=0, gamma=1, batch=3))
    middle = (values.abs() - 0.8).abs() < 0.2
    scaled = (
        overlaps[middle] * law.density(values[middle]) / (600 * law.eigenvector_correlator(values[middle]))
    )
    # The scaled overlap is 1/Gamma(2): its mean of 1 converges slowly, but its inverse has mean 2.
    assert (1 / scaled).mean() == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_conjugation_and_scaling_are_symmetries(seed):
    c, gamma, scale = np.random.default_rng(seed).uniform(0.3, 2, 3) * [-1, 1, 1e-6]
    law, scaled = (deep(k * c, k * gamma, 2, gains=ht.GaussianCurrents(seed)) for k in (1, scale))
    close(law.green(POINTS.conj()), law.green(POINTS).conj(), 1e-8)
    close(law.green(POINTS.conj().imag), law.green(-POINTS.imag), 1e-8)
    close(scaled.density(scale * POINTS) * scale**2, law.density(POINTS), 1e-6)
    close(scaled.right_edge() / scale, law.right_edge(), 1e-8)


def test_negating_gamma_keeps_the_spectrum_only_at_depth_one():
    close(deep(0.3, -1).density(POINTS), deep(0.3, 1).density(POINTS), 1e-6)
    assert deep(0.3, 1, 2).right_edge() - deep(0.3, -1, 2).right_edge() > 0.5


@pytest.mark.parametrize("quantity", ["right_edge", "spectral_radius"])
@pytest.mark.parametrize("measured", [False, True])
def test_gradients_are_exact_in_the_rule_the_load_and_the_gains(quantity, measured):
    def value(c, gamma, alpha, gains):
        return getattr(
            deep(c, gamma, 2, alpha, gains if measured else ht.GaussianCurrents(gains)), quantity
        )()

    values = (0.1, -1.0, 0.4, [0.5, 1.0] if measured else 0.7)  # the rightmost point is off the real axis
    inputs = [torch.tensor(entry, dtype=torch.float64, requires_grad=True) for entry in values]
    assert torch.autograd.gradcheck(value, inputs, eps=1e-5)


def test_a_law_follows_its_rule_and_works_in_inference_mode():
    law = deep(0, 1)
    before = law.boundary().outer[0].abs().max()
    law.rule.gamma.data.mul_(2)
    with torch.inference_mode():
        close(law.boundary().outer[0].abs().max(), 2 * before, 1e-8)
        close(law.right_edge(), 2 * before, 1e-8)
        assert law.density(2.0) > 0


@pytest.mark.parametrize(
    ("weights", "alpha", "edge"),
    [({0: 2}, 0.25, 4.5), ({0: -1}, 0.25, 0), ({0: -1}, 4, -1), ({1: 1, -1: -1}, 0.3, 0), ({0: 0}, 0.3, 0)],
)
def test_a_spectrum_on_a_line_has_an_edge_but_no_density(weights, alpha, edge):
    law = ht.SpectralLaw(ht.LagRule(weights), alpha)
    close(law.right_edge(), edge, 1e-8)
    assert len(law.boundary().outer) == 1
    with pytest.raises(ValueError, match="lies on a line"):
        law.density(1)


def test_the_hopfield_rule_follows_marchenko_and_pastur():
    law = deep(1, 0, alpha=0.25)
    close(
        law.unstable_fraction(),
        quad(lambda x: math.sqrt((2.25 - x) * (x - 0.25)) / (2 * math.pi * x), 1, 2.25)[0],
        1e-6,
    )
    assert law.contains([0.1, 1, 1 + 0.1j, 3]).tolist() == [False, True, False, False]


def test_critical_gamma_puts_the_edge_at_one():
    close(ht.critical_gamma(0.3), 1 / math.sqrt(1.3), 1e-9)
    assert ht.critical_gamma(0.3, c=0.9) == 0
    close(deep(-0.5, ht.critical_gamma(0.4, c=-0.5, depth=2).item(), 2).right_edge(), 1, 1e-8)


def test_grids_keep_their_shape():
    assert deep(0, 1).density(POINTS.view(3, 1, 4)).shape == (3, 1, 4)
    assert deep(0, 1).contains(np.zeros((0, 2))).shape == (0, 2)


def test_a_point_that_does_not_converge_is_never_a_plain_number(monkeypatch):
    monkeypatch.setattr(pointwise, "_PACES", (pointwise._Pace(0.3, 1.0, 2, False),))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert deep(0, 1).density(1).isnan()
    with pytest.raises(ht.ConvergenceError):
        deep(0, 1).contains(1)


def test_lag_32_agrees_with_a_sampled_symbol():
    rule = ht.LagRule({1: 1, 32: 0.3})
    sampled = ht.SpectralLaw.from_symbol(rule.symbol(2 * np.pi * np.arange(2048) / 2048), 1.5)
    close(ht.SpectralLaw(rule, 1.5).right_edge(), sampled.right_edge(), 1e-8)


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: deep(0, 1, 65), "lags up to ±64"),
        (lambda: deep(0, 1, alpha=0), "alpha=0"),
        (lambda: deep(0, 1, gains=[1, math.nan]), "gains holds NaN"),
        (lambda: deep(0, 1, gains=torch.ones(2, 3)), "gains has shape"),
        (lambda: deep(0, 1, gains=[-1]), "positive"),
        (lambda: ht.GaussianCurrents(-1), "variance=-1"),
        (lambda: ht.SpectralLaw(torch.eye(3), 1), "from_symbol"),
        (lambda: deep(0, 1).green(math.nan), "w holds NaN"),
    ],
)
def test_bad_arguments_are_named(build, named):
    with pytest.raises((ValueError, TypeError), match=named):
        build()


@pytest.mark.parametrize("index", [8, 10])
def test_a_slice_of_the_survey(index):
    assert survey_laws.faults(index) == []


def test_voids_that_almost_touch_are_both_traced():
    rule, alpha, variance = survey_laws.draw_law(84)
    law = ht.SpectralLaw(rule, alpha, ht.GaussianCurrents(variance) if variance else None)
    boundary = law.boundary()
    curves = [curve.numpy() for curve in boundary.outer + boundary.voids]
    probes = law.spectral_radius().item() / 3 * normal(200, 2).numpy() @ [1, 1j]
    assert (law.contains(probes).numpy() == survey_laws.enclosed(curves, probes)).all()


@pytest.mark.parametrize(("c", "gamma"), [(0.1, 1.5), (1, 1), (-0.7, 0.4), (0.3, -1)])
def test_the_closed_form_on_a_circle_agrees_with_quadrature(c, gamma):
    rules = [ht.LagRule({0: c, 2: gamma}), ht.LagRule({0: c, 1: gamma, 2: 0})]
    laws = [ht.SpectralLaw(rule.requires_grad_(), 0.3, ht.GaussianCurrents(0.5)) for rule in rules]
    w = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2)) @ [1, 1j]
    for name in ("green", "density", "eigenvector_correlator"):
        close(*(getattr(law, name)(w) for law in laws), 1e-7)
    close(*(torch.autograd.grad(law.spectral_radius(), law.rule.weights)[0][:2] for law in laws), 1e-7)
