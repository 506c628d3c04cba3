import math

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.series.recording import standardised, whitened
from hebbtorch.series.reversal import Blocks, signed_norms
from scripts import check_rotation_test as study
from tests.guard import guard
from tests.helpers import close, normal, same_set


def standard(x):
    return (x - x.mean(0)) / x.std(0)


def test_eigenvalues_are_those_of_j_over_alpha_with_the_samples_as_patterns():
    x, rule = 3 + 5 * normal(120, 6).numpy(), ht.LagRule({1: 1, 3: -0.5})
    expected = ht.eigenvalues(ht.HebbianNetwork(standard(x), rule)) / 20
    same_set(ht.lagged_spectrum(x, rule, surrogates=0).eigenvalues, expected, 1e-12)


@pytest.mark.parametrize(("channels", "tolerance"), [(5, 1e-10), (120, 2e-3), (500, 2e-3)])
def test_a_surrogate_is_the_recording_with_some_blocks_reversed(channels, tolerance):
    x, weights = standard(study.without_rotation("mixed AR(1)", 0, 401, channels)), {2: 1.0, -3: 0.5}
    y = standard(x[1:] - (x[1:] * x[:-1]).mean() * x[:-1])
    blocks = Blocks(whitened(standardised(x)), 3)
    signs, expected = blocks.signs(4, seed=0), []
    for row in signs.int().tolist():
        pieces = [piece[::sign] for piece, sign in zip(np.split(y, 20), row, strict=True)]
        c = sum(piece[2:].T @ piece[:-2] + 0.5 * piece[:-3].T @ piece[3:] for piece in pieces) / 400
        expected.append(np.linalg.norm((c - c.T) / 2, 2))
    found = signed_norms(blocks.compressed().antisymmetric(weights), signs)
    close(found / torch.tensor(expected), 1, tolerance)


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


@pytest.mark.parametrize("wave", study.WAVES)
def test_waves_are_found_with_no_lag_given(wave):
    periods, leads = np.array([study.recovery(wave, seed) for seed in range(3)]).T
    assert periods.max() < 0.15
    assert wave == "planted rotation" or leads.max() < 5


def test_a_sequence_of_brief_bursts_comes_out_in_its_order():
    assert study.order_correlation(0) > 0.9


@pytest.mark.parametrize("period", [37, 73, 107])
def test_periods_are_resolved_finer_than_the_trials_or_blocks(period):
    trials = [study.with_wave(seed, period, 143, 100, 6)[0] for seed in range(20)]
    assert ht.lagged_spectrum(trials, "auto", seed=0).periods[0] == pytest.approx(period, rel=0.08)
    since = (np.arange(5000)[:, None] - np.linspace(0, 0.7 * period, 30)) % period
    found = ht.lagged_spectrum(np.exp(-since / 2) + 0.1 * normal(5000, 30).numpy(), "auto", seed=0)
    assert found.periods[0] == pytest.approx(period, rel=0.03)


def test_small_leads_are_not_inflated():
    x, _ = study.with_wave(0, 20, 56, 2000, 5)
    leads = ht.lagged_spectrum(x, seed=0).modes[0].angle().rad2deg()
    close(leads[0] - leads, [0, 14, 28, 42, 56], 3)


def test_each_of_two_waves_has_its_own_outlier_period_and_mode():
    (fast, first), (slow, second) = (
        study.with_wave(0, 8, 330, 2000, 10),
        study.with_wave(1, 13, 330, 2000, 10),
    )
    found = ht.lagged_spectrum(np.hstack([fast, slow]), 2, seed=0, rate=4)
    close(found.periods, [8, 13], 0.2)
    close(found.periods_in_seconds, [2, 3.25], 0.05)
    close(found.outliers.angle(), 2 * math.pi * 2 / np.array([8, 13]), 0.05)
    assert abs(found.modes[0, :10].numpy() @ first.conj()) > 0.99 * math.sqrt(10)
    assert abs(found.modes[1, 10:].numpy() @ second.conj()) > 0.99 * math.sqrt(10)


def test_the_scan_finds_a_delay_that_lag_one_misses():
    source = normal(2008, 1).numpy()
    x = np.hstack([source[:-8], source[8:]]) + normal(2000, 2, seed=1).numpy()
    found = ht.lagged_spectrum(x, "auto", seed=0)
    assert (found.lag, found.p_value, found.test) == (8, 0.005, "block reversal")
    assert found.scan.lags[found.scan.strengths > found.scan.bars].tolist() == [8]
    assert ht.lagged_spectrum(x, seed=0).p_value > 0.05


def test_no_pair_of_samples_spans_two_trials():
    # Each trial's first sample repeats the last one before it, one channel on. That is the only lead.
    x = normal(600, 3, 4).numpy()
    x[1:, 0] = np.roll(x[:-1, -1], 1, -1)
    assert ht.lagged_spectrum(x.reshape(-1, 4), seed=0).p_value == 0.005
    apart, shuffled = (
        ht.lagged_spectrum(trials, seed=0) for trials in (x, x[np.random.default_rng(0).permutation(600)])
    )
    assert apart.p_value > 0.05
    close(apart.scan.strengths, shuffled.scan.strengths, 1e-12)
    same_set(apart.eigenvalues, shuffled.eigenvalues, 1e-12)


@pytest.mark.parametrize("lengths", [[30] * 40, [400] * 3, [7, 300, 1, 90, 500]])
def test_trials_of_any_lengths_give_the_wave(lengths):
    trials = [study.with_wave(seed, 10, 200, length, 8)[0] for seed, length in enumerate(lengths)]
    found = ht.lagged_spectrum(trials, "auto", seed=0)
    assert found.periods[0] == pytest.approx(10, rel=0.05)
    assert found.order.tolist() == list(range(8))


@pytest.mark.parametrize("lag", [1, -1, 5])
def test_the_leading_channel_has_the_larger_phase_at_any_lag(lag):
    x, phases = study.with_rotation(0, 4000, 20)
    found = ht.lagged_spectrum(x, lag, surrogates=39, seed=0)
    assert abs(found.modes[0].numpy() @ phases.conj()) > 0.9 * math.sqrt(20)
    assert found.periods[0] == pytest.approx(8, rel=0.1)
    assert (found.lag, len(found.outliers), len(found.periods)) == (lag, len(found.modes), len(found.modes))


def test_too_few_samples_give_the_spectrum_and_a_reason():
    with pytest.warns(RuntimeWarning, match="no p-value|transpose"):
        found = ht.lagged_spectrum(normal(12, 20))
    assert ["transpose" in found.notes[0], "no p-value" in found.notes[1]] == [True, True]
    assert (len(found.eigenvalues), math.isnan(found.p_value), found.modes.shape) == (20, True, (0, 20))


def test_random_walks_get_a_warning_and_copied_channels_no_false_alarm():
    with pytest.warns(RuntimeWarning, match="trend or drift"):
        ht.lagged_spectrum(normal(300, 4).cumsum(0), surrogates=19)
    assert ht.lagged_spectrum(normal(200, 1).repeat(1, 3), surrogates=19).p_value == 1


def test_it_passes_the_guard():
    x = study.with_rotation(0, 2000, 90)[0].reshape(4, 500, 90)
    with guard():
        found = ht.lagged_spectrum(x, "auto", surrogates=19, seed=0)
        assert found.modes[0].is_cpu
        assert found.boundary.outer[0].is_cpu


@pytest.mark.parametrize(
    ("values", "options", "named"),
    [
        (normal(50), {}, "shape"),
        (normal(50, 3), {"lag": 0}, "lag=0"),
        (normal(50, 3), {"lag": 50}, "lag=50"),
        (normal(50, 3), {"lag": "best"}, "lag='best'"),
        (normal(50, 3), {"rate": 0}, "rate=0"),
        ([normal(50, 3), normal(50, 4)], {}, "shape"),
        (normal(2, 50, 3).log(), {}, r"values\[0, \d+, \d\]"),
        (normal(50, 3), {"level": 1}, "level=1"),
        (normal(50, 3) * torch.tensor([1, 0, 1]), {}, "Channel 1"),
        (normal(50, 3) / torch.tensor([1, 0, 1]), {}, r"values\[0, 1\]"),
    ],
)
def test_bad_arguments_are_named(values, options, named):
    with pytest.raises(ValueError, match=named):
        ht.lagged_spectrum(values, **options)
