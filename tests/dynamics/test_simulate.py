import math

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torchdiffeq import odeint

import hebbtorch as ht
from tests.guard import LiveBytes
from tests.helpers import close, network, normal, scipy_states

METHODS = ["dopri5", "rk4", "euler"]
TIGHT = {"rtol": 1e-10, "atol": 1e-12}
LEAK = ht.DenseNetwork(torch.zeros(1, 1, dtype=torch.float64))


def test_the_default_run_agrees_with_scipy():
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 4000, 0.01, seed=0)
    run = ht.simulate(net, net.patterns[0], 1.5)
    xi = net.patterns.double()
    weight = aslinearoperator(1.5 * xi.roll(-1, 0).T.numpy() / 4000) @ aslinearoperator(xi.numpy())
    states = scipy_states(weight, xi[0], run.times)
    close(run.overlaps, states.tanh() @ xi.T / 4000, 1e-4)


@pytest.mark.parametrize("patterns", [8, 100])
@pytest.mark.parametrize("kind", ["none", "constant", "function"])
def test_every_form_of_the_equation_agrees_with_scipy(patterns, kind):
    net, start, constant = network(patterns=patterns), normal(120), normal(120, seed=1)
    given = {"none": None, "constant": constant, "function": lambda t: torch.sin(90 * t) * constant}[kind]
    drive = {
        "none": lambda t: 0,
        "constant": lambda t: constant.numpy(),
        "function": lambda t: np.sin(90 * t) * constant.numpy(),
    }
    run = ht.simulate(net, start, 0.1, record="states", input=given, **TIGHT)
    close(run.states, scipy_states(net.coupling(), start, run.times, drive=drive[kind]), 1e-7)
    close(run.final, run.states[-1])


def test_torchdiffeq_gives_the_same_trajectory():
    net = network(batch=2)
    run = ht.simulate(net, net.patterns[:, 0], 0.1, record=["states", "overlaps", "variance"], **TIGHT)
    states = odeint(net, net.patterns[:, 0], run.times, **TIGHT)
    close(run.states, states, 1e-7)
    close(run.overlaps, net.overlaps(states), 1e-7)
    close(run.variance, states.var(-1, correction=0), 1e-7)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4), ("dopri5", 5)])
def test_the_error_falls_with_the_methods_order_when_the_step_halves(method, order):
    net, start = network(), normal(120)
    exact = scipy_states(net.coupling(), start, [0.03], drive=lambda t: np.sin(200 * t))[-1]

    def error(dt):
        step = {"max_step": dt, "rtol": 1.0} if method == "dopri5" else {"dt": dt}
        run = ht.simulate(net, start, 0.03, method=method, input=lambda t: torch.sin(200 * t), **step)
        return (run.final - exact).norm()

    dt = {"euler": 1e-4, "rk4": 4e-4, "dopri5": 1e-3}[method]
    measured = math.log2(error(dt) / error(dt / 2))
    # Dormand and Prince made their leading error term so small that the next one shows.
    assert order - 0.25 < measured < order + (1 if method == "dopri5" else 0.25)


def test_euler_in_pattern_coordinates_is_the_papers_map():
    net, r = network(), normal(120)
    run = ht.simulate(net, r, 0.05, method="euler", dt=0.005)
    for _ in range(10):
        r = r + 0.5 * (net.coupling() @ r.tanh() - r)
    close(run.final, r)


def test_steps_come_from_an_integer_count():
    run = ht.simulate(LEAK, [1], 5.9, method="euler", dt=1e-4, save_every=0.1)
    assert (run.stats.steps, len(run.times), run.times[-1].item()) == (59_000, 60, 5.9)


@pytest.mark.parametrize("options", [TIGHT, {"method": "rk4", "dt": 0.0003}])
def test_times_tell_the_truth_when_nothing_divides_the_duration(options):
    run = ht.simulate(LEAK, [1], 0.0251, save_every=0.004, record="states", **options)
    assert (run.times[0], run.times[-1]) == (0, 0.0251)
    assert (run.times.diff() > 0).all()
    close(run.states[:, 0], torch.exp(-run.times / 0.01), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_the_unit_of_time_does_not_matter(method):
    slow, fast = (ht.simulate(network(tau=0.01 * k), normal(120), 0.2 * k, method=method) for k in (1, 1e-10))
    close(fast.overlaps, slow.overlaps, 1e-9)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_memory_does_not_grow_with_the_duration_and_j_is_never_formed(method):
    net, peaks = network(2000), []
    for duration in (0.02, 0.2):
        with LiveBytes() as memory:
            ht.simulate(net, net.patterns[0], duration, save_every=duration / 2, method=method)
        peaks.append(memory.peak)
    assert peaks[1] < 1.05 * peaks[0]
    assert memory.largest <= 8 * 2000


@pytest.mark.parametrize("initial", [[1], np.array([1]), torch.tensor([[1]])])
def test_the_smallest_network_keeps_every_axis(initial):
    run = ht.simulate(network(1, 1, depth=3, batch=1), initial, 0.01)
    assert (run.overlaps.shape, run.variance.shape, run.final.shape, run.ok.shape) == (
        (3, 1, 1),
        (3, 1),
        (1, 1),
        (1,),
    )


def test_networks_states_and_inputs_broadcast():
    net, states, inputs = network(batch=3), normal(2, 1, 120), normal(4, 1, 1, 120, seed=1)
    run = ht.simulate(net, states, 0.03, input=inputs, method="rk4")
    one = ht.HebbianNetwork(net.patterns[2], net.rule)
    close(
        run.overlaps[:, 3, 1, 2],
        ht.simulate(one, states[1, 0], 0.03, input=inputs[3, 0, 0], method="rk4").overlaps,
    )


@pytest.mark.parametrize("method", METHODS)
def test_one_member_blows_up_and_the_others_finish_unchanged(method):
    net = ht.DenseNetwork(torch.eye(2, dtype=torch.float64), activation=torch.square)
    start, options = [[0.5, 0.2], [3.0, 3.0]], TIGHT if method == "dopri5" else {"method": method}
    with pytest.warns(RuntimeWarning) as caught:
        run = ht.simulate(net, start, 0.05, record="states", **options)
    assert any("1 of 2 members diverged" in str(warning.message) for warning in caught)
    assert run.ok.tolist() == [True, False]
    assert run.final[1].isnan().all()
    close(run.states[:, 0], ht.simulate(net, start[0], 0.05, record="states", **options).states, 1e-8)


@pytest.mark.parametrize("method", ["rk4", "euler"])
@pytest.mark.parametrize(("c", "dt"), [(0, 0.03), (-60, 0.001)])
def test_an_unstable_step_is_named_even_where_saturation_hides_it(method, c, dt):
    net = network(c=c, gamma=0.5)
    with pytest.warns(RuntimeWarning, match="dt"):
        ht.simulate(net, net.patterns[0], 0.2, method=method, dt=dt)


@pytest.mark.parametrize(("width", "options"), [(0.01, {}), (0.001, {"max_step": 0.001})])
def test_a_pulse_as_long_as_max_step_is_not_stepped_over(width, options):
    run = ht.simulate(LEAK, [0], 0.75, input=lambda t: (t > 0.7) & (t < 0.7 + width), **options)
    assert run.final.item() == pytest.approx(math.expm1(width / 0.01) * math.exp(-5), rel=0.01)


def test_noise_has_the_stated_strength_and_follows_its_seed():
    net = network(4000, 1, c=0, gamma=0, batch=2)
    first, again, other = (
        ht.simulate(net, torch.zeros(4000), 0.06, method="euler", dt=2e-4, noise=0.5, seed=seed)
        for seed in (0, 0, 1)
    )
    assert first.variance[-1].mean() == pytest.approx(0.25, rel=0.05)
    assert torch.equal(first.final, again.final)
    assert not torch.equal(first.final, other.final)


def test_own_records_reach_the_callback_during_the_run(capsys):
    seen = []
    record = ["overlaps", {"clock": lambda t, state: t + 0 * state[0]}]
    run = ht.simulate(
        network(), normal(120), 0.02, record=record, callback=lambda *row: seen.append(row), progress=True
    )
    close(run["clock"], run.times)
    close([time for time, _ in seen], run.times, 1e-8)
    close(torch.stack([row["overlaps"] for _, row in seen]), run.overlaps)
    assert "simulate" in capsys.readouterr().err
    with pytest.raises(AttributeError, match="record="):
        _ = run.states


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"initial": torch.ones(7)}, "initial has shape"),
        ({"initial": torch.full((120,), torch.nan)}, "initial holds NaN"),
        ({"duration": 0}, "duration=0"),
        ({"save_every": -1}, "save_every=-1"),
        ({"method": "rk45"}, "method='rk45'"),
        ({"method": "rk4", "dt": float("nan")}, "dt=nan"),
        ({"dt": 0.001}, "dt=0.001"),
        ({"noise": 0.1}, "method='euler'"),
        ({"input": torch.ones(7)}, "input has shape"),
        ({"record": "spikes"}, "record='spikes'"),
        ({"record": "states", "duration": 1e6}, "Records .* GB"),
        ({"save_every": 1e-15}, "GB"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises(ValueError, match=named):
        ht.simulate(network(), **{"initial": torch.ones(120), "duration": 0.1} | options)
