"""Against reference.json: model-computed values from an independent NumPy solver, checked on sampled matrices."""

import json
from pathlib import Path

import pytest

import hebbtorch as ht
from tests.helpers import close

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())


def law_of(row):
    rule = ht.LagRule({int(lag): weight for lag, weight in row["weights"].items()})
    return ht.SpectralLaw(rule, row["alpha"], ht.GaussianCurrents(row["current_variance"]))


@pytest.mark.parametrize("row", REFERENCE["edges"])
def test_edges_and_radii(row):
    close(law_of(row).right_edge(), row["right_edge"], 1e-8)
    close(law_of(row).spectral_radius(), row["spectral_radius"], 1e-8)


def test_the_rightmost_point_off_the_real_axis():
    (row,) = (row for row in REFERENCE["edges"] if row["rightmost_imag"])
    (outer,) = law_of(row).boundary().outer
    close(outer[outer.real.argmax()].imag.abs(), row["rightmost_imag"], 0.01)


@pytest.mark.parametrize("row", REFERENCE["points"])
def test_points(row):
    law, w = law_of(row), complex(*row["w"])
    assert law.contains(w) == row["inside"]
    close(law.green(w), complex(*row["green"]), 1e-7)
    assert law.density(w).item() == pytest.approx(row["density"], rel=1e-5, abs=1e-8)
    assert law.eigenvector_correlator(w).item() == pytest.approx(
        row["eigenvector_overlap"], rel=1e-5, abs=1e-9
    )


@pytest.mark.parametrize("row", REFERENCE["voids"])
def test_voids_and_margins(row):
    law = law_of(row)
    voids = law.boundary().voids
    areas = [(curve[:-1].conj() * curve[1:]).imag.sum().item() / 2 for curve in voids]
    assert areas == pytest.approx(row["void_areas"], rel=0.1)
    assert all(curve[0] == curve[-1] for curve in voids)
    if "margin" in row or not voids:
        close(law.margin(), row.get("margin", float("nan")), 1e-8)


@pytest.mark.parametrize("row", REFERENCE["rings"])
def test_rings(row):
    boundary = law_of(row).boundary()
    (outer,), (inner,) = boundary.outer, boundary.voids
    close(outer.abs(), row["outer_radius"], 1e-8)
    close(inner.abs(), row["inner_radius"], 1e-8)


@pytest.mark.parametrize("row", REFERENCE["unstable"])
def test_unstable_fractions(row):
    close(law_of(row).unstable_fraction(), row["unstable_fraction"], 1e-6)


@pytest.mark.parametrize(
    ("gamma", "depth", "edges"), [(1, 1, [1.58, 3.36, 5.45]), (0.5, 2, [1.40, 3.15, 5.27])]
)
def test_the_authors_edges(gamma, depth, edges):
    laws = [ht.SpectralLaw(ht.DeepHebbianRule(c, gamma, depth), 1.5) for c in (0, 0.5, 1)]
    close([law.right_edge() for law in laws], edges, 0.005)


def test_the_authors_densities():
    law = ht.SpectralLaw(ht.DeepHebbianRule(0, 1), 1.5, ht.GaussianCurrents(0.5))
    close(law.density([0.2, 0.4, 0.6, 0.8]), [0.8430, 0.3514, 0.2101, 0.1463], 1e-4)
