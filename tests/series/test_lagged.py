import math

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch import _seeding
from hebbtorch.series.surrogates import surrogate_rotations
from scripts import check_rotation_test as study
from tests.guard import guard
from tests.helpers import close, normal, same_set


def standard(x):
    return (x - x.mean(0)) / x.std(0)


def test_eigenvalues_are_those_of_j_over_alpha_with_the_samples_as_patterns():
    x, rule = 3 + 5 * normal(120, 6).numpy(), ht.LagRule({1: 1, 3: -0.5})
    expected = ht.eigenvalues(ht.HebbianNetwork(standard(x), rule)) / 20
    same_set(ht.lagged_spectrum(x, rule, surrogates=0).eigenvalues, expected, 1e-12)


def test_surrogates_equal_the_recipe_written_out():
    x = standard(study.without_rotation("mixed AR(1)", 0, 80, 5))
    u, s, _ = np.linalg.svd(x, full_matrices=False)
    expected = []
    for stream in _seeding.streams(0, "surrogates", 3):
        shifts = stream.integers(80, size=5)[::-1]  # the library orders components by rising variance
        left, _, right = np.linalg.svd(
            np.stack([np.roll(u[:, k], -shifts[k]) for k in range(5)], 1), full_matrices=False
        )
        y = left @ right * s
        expected.append(np.linalg.eigvals(np.roll(y, -2, 0).T @ y / 80).imag.max())
    close(surrogate_rotations(torch.from_numpy(x), [2], torch.ones(1, dtype=torch.float64), 3, 0), expected)


def test_the_boundary_is_a_disc_for_white_channels_and_stretches_for_coloured_ones():
    x = study.without_rotation("AR(1)", 0, 2000, 500)
    power = 1 / np.abs(1 - 0.6 * np.exp(2j * np.pi * np.arange(4096) / 4096)) ** 2
    white, exact, own = (
        ht.lagged_spectrum(x, surrogates=0, **options) for options in ({"white": True}, {"power": power}, {})
    )
    close(white.boundary.outer[0].abs(), math.sqrt(0.25 * 1.25), 1e-8)
    close(exact.law.right_edge(), 2.628, 5e-4)
    close(own.law.right_edge(), 2.628, 0.03)


@pytest.mark.parametrize("kind", study.KINDS)
def test_a_slice_of_the_level_study(kind):
    assert study.false_alarms(kind, 6, surrogates=39) <= 1


def test_a_planted_rotation_is_recovered():
    assert all(map(study.is_recovered, range(3)))


@pytest.mark.parametrize("lag", [1, -1, 5])
def test_the_leading_channel_has_the_larger_phase_at_any_lag(lag):
    x, phases = study.with_rotation(0, 4000, 20)
    found = ht.lagged_spectrum(x, lag, surrogates=39, seed=0)
    assert abs(found.modes[0].numpy() @ phases.conj()) > 0.9 * math.sqrt(20)
    assert found.periods[0] == pytest.approx(8, rel=0.1)
    assert (found.outliers.imag > found.threshold).all()


def test_too_few_samples_give_the_spectrum_and_a_reason():
    with pytest.warns(RuntimeWarning, match="no p-value"):
        found = ht.lagged_spectrum(normal(12, 20))
    assert (len(found.eigenvalues), math.isnan(found.p_value), found.modes.shape) == (20, True, (0, 20))


def test_random_walks_get_a_warning_and_copied_channels_no_false_alarm():
    with pytest.warns(RuntimeWarning, match="trend or drift"):
        ht.lagged_spectrum(normal(300, 4).cumsum(0), surrogates=19)
    assert ht.lagged_spectrum(normal(200, 1).repeat(1, 3), surrogates=19).p_value == 1


def test_it_passes_the_guard():
    x = study.with_rotation(0, 2000, 20)[0]
    with guard():
        found = ht.lagged_spectrum(x, surrogates=19, seed=0)
        assert found.modes[0].is_cpu
        assert found.boundary.outer[0].is_cpu


@pytest.mark.parametrize(
    ("values", "options", "named"),
    [
        (normal(50), {}, "shape"),
        (normal(50, 3), {"lag": 0}, "lag=0"),
        (normal(50, 3), {"lag": 50}, "lag=50"),
        (normal(50, 3), {"level": 1}, "level=1"),
        (normal(50, 3) * torch.tensor([1, 0, 1]), {}, "Channel 1"),
        (normal(50, 3) / torch.tensor([1, 0, 1]), {}, r"values\[0, 1\]"),
    ],
)
def test_bad_arguments_are_named(values, options, named):
    with pytest.raises(ValueError, match=named):
        ht.lagged_spectrum(values, **options)
