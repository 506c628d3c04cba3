import math

import pytest
import torch

import hebbtorch as ht
from tests.helpers import close, network, normal


def diagonal(values, dtype=torch.float64, **options):
    return ht.DenseNetwork(torch.tensor(values, dtype=dtype).diag(), tau=1, **options)


def chaotic(neurons=40):
    return ht.DenseNetwork(5 * normal(neurons, neurons, seed=2) / math.sqrt(neurons), tau=1)


@pytest.mark.parametrize("dense", [False, True])
def test_at_a_stable_fixed_point_the_exponents_are_the_real_parts(dense):
    net = network(30, 4, c=2, gamma=0.2)
    found = ht.lyapunov_spectrum(net.to_dense() if dense else net, net.patterns[0], 2.0, seed=0)
    close(0.01 * found.exponents, ht.eigenvalues(net, found.final).real - 1, 3e-3)
    assert (found.ok, found.kaplan_yorke_dimension, found.entropy_rate) == (True, 0, 0)


@pytest.mark.parametrize("patterns", [6, 40])
def test_the_exponents_sum_to_the_mean_trace_with_the_tail_counted(patterns):
    net, start, options = (
        network(40, patterns, gamma=2.5),
        normal(40),
        {"dt": 2e-4, "input": lambda t: torch.sin(50 * t)},
    )
    found = ht.lyapunov_spectrum(net, start, 0.0731, transient=0, qr_every=0.02, seed=0, **options)
    run = ht.simulate(net, start, 0.0731, method="rk4", save_every=2e-4, record="states", **options)
    trace = (net.gains(run.states) @ net.coupling().diagonal() - 40) / 0.01
    assert found.exponents.sum() == pytest.approx(torch.trapezoid(trace, run.times).item() / 0.0731, rel=1e-5)
    close(found.final, run.final)


def test_a_limit_cycle_has_a_top_exponent_of_zero():
    net = ht.HebbianNetwork(normal(2, 500), [[1.5, -1], [1, 1.5]])  # rest is an unstable spiral
    found = ht.lyapunov_spectrum(net, net.patterns[0], 3.0, k=2, dt=0.0025, seed=0)
    assert net(0, found.final).norm() > 10
    assert abs(0.01 * found.exponents[0]) < 2e-3
    assert 0.01 * found.exponents[1] < -0.02


@pytest.mark.parametrize(("method", "expected"), [("rk4", -1), ("euler", 2 * math.log(0.5))])
@pytest.mark.parametrize("dense", [False, True])
def test_without_coupling_every_exponent_is_the_leak_however_long_the_run(method, expected, dense):
    net = network(6, 2, c=0, gamma=0, tau=1, dtype=torch.float32)
    found = ht.lyapunov_spectrum(
        net.to_dense() if dense else net, torch.ones(6), 200, transient=0, method=method
    )
    close(found.exponents, expected, 1e-5)


def test_a_run_shorter_than_the_qr_interval_counts():
    found = ht.lyapunov_spectrum(diagonal([0.5]), [0], 0.25, transient=0, qr_every=10)
    close(found.exponents, [-0.5], 1e-6)
    assert found.standard_error.isnan().all()


@pytest.mark.parametrize("input", [None, 0.3, lambda t: 0.5 * torch.sin(60 * t)])
def test_the_rank_p_and_dense_paths_agree(input):
    net = network(24, 5, c=0.5)
    low, dense = (
        ht.lyapunov_spectrum(
            each, normal(24), 3.0, transient=0.5, method="euler", dt=0.002, input=input, seed=0
        )
        for each in (net, net.to_dense())
    )
    close(0.01 * low.exponents, 0.01 * dense.exponents, 0.01)


@pytest.mark.parametrize("k", [1, 3, 12])
def test_the_top_k_are_the_head_of_the_full_spectrum_also_past_the_leak(k):
    net = network(60, 8, c=0, gamma=0.8, batch=2)
    full, top = (
        ht.lyapunov_spectrum(net, normal(60), 0.5, k=count, method="euler", seed=0) for count in (None, k)
    )
    close(0.01 * top.exponents, 0.01 * full.exponents[:, :k], 1e-9 if k > 8 else 0.02)
    assert (full.exponents[:, -1] < 200 * math.log(0.5) - 1).all()


def test_dimension_and_entropy_follow_their_definitions_or_are_undecided():
    net = diagonal([3, 2, 0, -3])
    results = [
        ht.lyapunov_spectrum(net, torch.zeros(4), 5, transient=20, k=k, dt=0.02, seed=0) for k in (4, 3, 2)
    ]
    close(results[0].exponents, [2, 1, -1, -4], 1e-5)
    close([found.kaplan_yorke_dimension for found in results], [3.5, math.nan, math.nan], 1e-5)
    close([found.entropy_rate for found in results], [3, 3, math.nan], 1e-5)


def test_the_error_bar_matches_the_scatter_between_runs_and_the_history_converges():
    seen = []
    found = ht.lyapunov_spectrum(
        chaotic(200),
        normal(40, 200),
        300,
        k=1,
        method="euler",
        seed=0,
        callback=lambda *row: seen.append(row),
    )
    assert found.exponents.min() > 0
    assert found.standard_error.mean() == pytest.approx(found.exponents.std().item(), rel=0.4)
    assert found.history[-1].std() < found.history[5].std() / 2
    close(found.history[-1], found.exponents)
    close(torch.stack([row["exponents"] for _, row in seen]), found.history)


def test_a_diverging_member_is_flagged_and_the_others_finish():
    net = diagonal([1, 1], activation=torch.square)
    with pytest.warns(RuntimeWarning) as caught:
        found = ht.lyapunov_spectrum(net, [[0.1, 0.1], [3, 3]], 10, transient=20)
    assert any("diverged" in str(warning.message) for warning in caught)
    assert found.ok.tolist() == [True, False]
    close(found.exponents, [[-1, -1], [math.nan, math.nan]], 1e-4)


@pytest.mark.parametrize("matrix", [normal(5, 5), torch.zeros(5, 5)])
def test_lost_rank_names_qr_every(matrix):
    net = ht.DenseNetwork(matrix.float(), tau=1)
    with pytest.warns(RuntimeWarning, match="qr_every"):
        assert not ht.lyapunov_spectrum(net, torch.zeros(5), 120, transient=0, qr_every=120, seed=0).ok
    assert ht.lyapunov_spectrum(net, torch.zeros(5), 120, transient=0, seed=0).ok


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"k": 0}, "k=0"),
        ({"k": 41}, "k=41"),
        ({"duration": -1}, "duration=-1"),
        ({"initial": [math.inf] * 40}, "initial"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        ht.lyapunov_spectrum(chaotic(), **{"initial": torch.ones(40), "duration": 1} | options)
