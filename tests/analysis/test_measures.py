import numpy as np
import pytest
import torch

import hebbtorch as ht
from tests.helpers import close, network, normal

TIMES = torch.linspace(0, 1, 401, dtype=torch.float64)


def bump(position):
    return 0.5 * torch.exp(8 * (torch.cos(2 * torch.pi * (torch.arange(20) - position[:, None]) / 20) - 1))


@pytest.mark.parametrize("period", [0.3, -0.3, 2.0])
def test_a_travelling_bump_gives_its_period_in_either_direction_and_sign(period):
    assert ht.replay_period(-bump(20 * TIMES / period), TIMES) == pytest.approx(abs(period), rel=0.01)


def test_only_the_first_lap_counts():
    position = torch.where(TIMES < 0.2, 100 * TIMES, 20 + 10 * (TIMES - 0.2))
    assert ht.replay_period(bump(position), TIMES) == pytest.approx(0.2, rel=0.01)


def test_a_bump_that_rests_or_soon_stops_has_no_period():
    overlaps = torch.stack([bump(0 * TIMES), bump((100 * TIMES).clamp_max(5))], 1)
    assert ht.replay_period(overlaps, TIMES).isnan().all()


def test_peak_overlap_averages_the_last_quarter():
    close(ht.peak_overlap(torch.stack([-TIMES, TIMES / 2], -1), TIMES), 0.875)


@pytest.mark.parametrize(
    ("c", "depth", "time", "height"), [(0, 1, 0.19, 0.20), (0, 2, 0.114, 0.24), (2, 1, 0.48, 0.27)]
)
def test_pattern_20_peaks_when_an_independent_integration_says(c, depth, time, height):
    net = network(4000, 40, c=c, depth=depth, batch=30, dtype=torch.float32)
    run = ht.simulate(net, net.patterns[:, 0], 1.4 * time, save_every=0.002)
    peak, index = run.overlaps[..., 20].mean(1).max(0)
    assert run.times[index] == pytest.approx(time, rel=0.04)
    assert peak == pytest.approx(height, abs=0.015)


def test_a_dominant_c_holds_the_cued_pattern():
    net = network(4000, 40, c=2, gamma=0.2, batch=4, dtype=torch.float32)
    run = ht.simulate(net, net.patterns[:, 0], 0.5)
    assert ht.peak_overlap(run.overlaps, run.times).mean() == pytest.approx(0.949, abs=0.003)
    assert ht.replay_period(run.overlaps, run.times).isnan().all()


def test_decay_time_of_an_exponential():
    overlaps = torch.stack([-torch.exp(-5 * TIMES), torch.exp(-TIMES)], -1)[..., None]
    close(ht.decay_time(overlaps, TIMES), [0.2 * np.log(10), np.nan], 0.0025)


def test_autocorrelation_equals_the_plain_sum_and_skips_a_short_last_interval():
    rates, times = normal(21, 2, 300), torch.cat([TIMES[:20], TIMES[19:20] + 0.001])
    lags, found = ht.autocorrelation(rates, times, max_lag=0.01)
    close(lags, TIMES[:5])
    close(found, torch.stack([(rates[: 20 - k] * rates[k:20]).mean((0, 2)) for k in range(5)]))
    with pytest.raises(ValueError, match="evenly"):
        ht.autocorrelation(rates, times**2)


def test_trajectory_distance_is_euclidean():
    close(ht.trajectory_distance([[3, 4], [1, 0]], [0, 0]), [5, 1])


def test_a_bump_that_fades_has_a_period_only_if_it_gets_round():
    fading = torch.stack([bump(100 * TIMES) * torch.exp(-rate * TIMES)[:, None] for rate in (10, 30)], 1)
    close(ht.replay_period(fading, TIMES), [0.2, np.nan], 0.002)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_activity_that_dies_has_no_period(noise):
    net = network(1000, 200, c=0, gamma=0.7, batch=2, dtype=torch.float32)
    run = ht.simulate(
        net, net.patterns[:, 0], 1.5, **{"method": "euler", "noise": noise, "seed": 0} if noise else {}
    )
    assert ht.replay_period(run.overlaps, run.times).isnan().all()


def test_measures_keep_their_digits_under_autocast():
    net = network(500, dtype=torch.float32)
    run = ht.simulate(net, net.patterns[0], 3, record=["overlaps", "states"])
    with torch.autocast("cpu"):
        found = [ht.replay_speed(m, run.times) for m in (run.overlaps, net.overlaps(run.states))]
    assert found[0] == ht.replay_speed(run.overlaps, run.times)
    assert found[1].item() == pytest.approx(found[0].item(), rel=torch.finfo(torch.bfloat16).eps)


@pytest.mark.parametrize("patterns", [5, 10, 40])
@pytest.mark.parametrize("save_every", [0.001, 0.005, 0.02])
def test_noise_has_no_period_no_speed_and_no_decay(patterns, save_every):
    net = network(200, patterns, c=0.5, gamma=0, batch=40, dtype=torch.float32)
    run = ht.simulate(
        net, torch.zeros(200), 1.2, method="euler", dt=0.001, noise=0.3, seed=0, save_every=save_every
    )
    for first in (0, len(run.times) // 6):
        for measure in (ht.replay_period, ht.replay_speed, ht.decay_time):
            assert measure(run.overlaps[first:], run.times[first:]).isfinite().sum() <= 4, measure


def test_rest_has_nothing_to_measure_and_a_frozen_state_only_a_speed_of_zero():
    overlaps = torch.stack([0 * bump(0 * TIMES), bump(0 * TIMES + 3)], 1)
    close(ht.replay_period(overlaps, TIMES), [np.nan, np.nan])
    close(ht.replay_speed(overlaps, TIMES), [np.nan, 0])
    close(ht.decay_time(overlaps, TIMES), [np.nan, np.nan])


@pytest.mark.parametrize("lag", [1, -1])
@pytest.mark.parametrize(
    ("cued", "until", "noise"), [(0, 0.21, 0), (5, 0.21, 0), (5, 0.21, 1e-3), (3, 0.5, 0)]
)
def test_a_late_or_a_long_cue_anywhere_in_the_sequence_leaves_the_lap_as_it_is(lag, cued, until, noise):
    """The noise is weak, because stronger noise starts a replay of its own before the cue comes."""
    net = ht.HebbianNetwork.random(ht.LagRule({lag: 1.5}), 8000, num_patterns=10, seed=0)
    cue, options = net.patterns[cued], {"method": "map", "dt": 5e-4, "noise": noise, "seed": 0}
    direct = ht.simulate(net, cue, 0.3, **options)
    late = ht.simulate(
        net, 0 * cue, until + 0.3, input=ht.Stimulus(torch.stack([3 * cue, 0 * cue]), [0.2, until]), **options
    )
    for measure in (ht.replay_period, ht.replay_speed):
        assert measure(late.overlaps, late.times).item() == pytest.approx(
            measure(direct.overlaps, direct.times).item(), rel=0.15
        )
    assert ht.replay_speed(late.overlaps, late.times).sign() == lag
    assert ht.decay_time(late.overlaps, late.times).isnan()
