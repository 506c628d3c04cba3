import math

import numpy as np
import pytest
import torch
from scipy.interpolate import interp1d

import hebbtorch as ht
from tests.guard import LiveBytes
from tests.helpers import close, network, normal

TAU = 0.01


def uncoupled(neurons=1, dtype=torch.float64):
    return ht.DenseNetwork(torch.zeros(neurons, neurons, dtype=dtype))


def exact_response(values, times, at):
    """The exact response of uncoupled neurons at the times `at`: each jump adds an exponential approach."""
    since = (torch.as_tensor(at, dtype=torch.float64)[:, None] - torch.as_tensor(times)).clamp_min(0) / TAU
    return -torch.expm1(-since) @ values.diff(dim=0, prepend=0 * values[:1])


@pytest.mark.parametrize(
    ("dtype", "rtol"), [(torch.float32, 5e-5), (torch.float64, 5e-5), (torch.float64, 1e-9)]
)
@pytest.mark.parametrize("step", [0.001, 0.017])
def test_a_thousand_rows_give_the_exact_solution_to_the_tolerance(dtype, rtol, step):
    values = normal(1000, 3)
    options = {"record": "states", "rtol": rtol, "atol": 0, "save_every": 2.3 * step}
    run = ht.simulate(uncoupled(3, dtype), [0, 0, 0], 1000 * step, input=ht.Stimulus(values, step), **options)
    times = [*(2.3 * step * np.arange(len(run.times) - 1)), 1000 * step]
    close(run.states, exact_response(values, step * np.arange(1000), times), 2 * rtol)
    if step < TAU and rtol > 1e-9:
        assert run.stats.evaluations < 7.1 * 1000


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("euler", 1)])
def test_fixed_steps_keep_their_order_across_jumps_between_steps(method, order):
    values, times = normal(7, 2), np.array([0, 0.0071, 0.0072, 0.02, 0.0313, 0.0457, 0.0599])

    def error(dt):
        run = ht.simulate(uncoupled(2), [0, 0], 0.07, method=method, dt=dt, input=ht.Stimulus(values, times))
        return (run.final - exact_response(values, times, [0.07])).norm()

    assert math.log2(error(1e-3) / error(1e-3 / 8)) / 3 == pytest.approx(order, abs=0.15)


def test_no_short_pulse_is_missed():
    for onset in np.linspace(0.1, 0.9, 20):
        pulse = ht.Stimulus([1, 0], [onset, onset + 0.002])
        final = ht.simulate(uncoupled(), [0], onset + 0.012, input=pulse, save_every=1).final
        assert final.item() == pytest.approx(-math.expm1(-0.2) / math.e, rel=1e-4)


@pytest.mark.parametrize("times", [0.01, 0.01 * np.arange(1000), 0.01 * torch.arange(1000)])
def test_the_map_reads_one_row_in_each_step(times):
    values = normal(1000, 1)
    run = ht.simulate(uncoupled(), [0], 10, method="map", input=ht.Stimulus(values, times), record="states")
    close(run.states[1:], values)


def test_the_map_is_an_rnn():
    rnn, x = torch.nn.RNN(3, 6, bias=False).double().requires_grad_(False), normal(50, 4, 3)
    drive = ht.Stimulus(x @ rnn.weight_ih_l0.T, 1)
    run = ht.simulate(
        ht.DenseNetwork(rnn.weight_hh_l0, tau=1), [0] * 6, 50, method="map", input=drive, record="states"
    )
    close(run.states[1:].tanh(), rnn(x)[0])


def test_a_ramp_is_followed_and_then_held():
    ramp = ht.Stimulus([0, 2], [0.01, 0.03], "linear")
    run = ht.simulate(uncoupled(), [0], 0.06, input=ramp, record="states", rtol=1e-10, atol=0)
    since = ((run.times[:, None] - torch.tensor([0.01, 0.03], dtype=torch.float64)) / TAU).clamp_min(0)
    close(run.states[:, 0], -(since + torch.expm1(-since)).diff()[:, 0], 1e-8)


def test_a_stimulus_can_be_read_at_any_times():
    values, times, at = normal(3, 2), [0.1, 0.2, 0.4], [0.0, 0.1, 0.15, 0.2, 0.3, 9.0]
    close(ht.Stimulus(values, times)(at), torch.cat([0 * values[:1], values[[0, 0, 1, 1, 2]]]))
    close(ht.Stimulus(values, times, "linear")(at)[:, 1], np.interp(at, times, values[:, 1], left=0))
    assert ht.Stimulus(values, 0.1)(0.25).shape == (2,)


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"method": "rk4"}])
@pytest.mark.parametrize("scale", [0, 1])
def test_gradients_reach_each_row_even_where_all_are_zero(options, scale):
    values, times = (scale * normal(9, 1)).requires_grad_(), np.linspace(0, 0.19, 9) + 0.003
    final = ht.simulate(uncoupled(), [0], 0.2, input=ht.Stimulus(values, times), **options).final
    close(
        *(
            torch.autograd.grad(each.sum(), values)[0]
            for each in (final, exact_response(values, times, [0.2]))
        ),
        5e-5,
    )


def test_the_backward_pass_makes_no_array_of_all_rows_for_each_row():
    values, made = torch.zeros(300, 50, requires_grad=True), []

    class Large(LiveBytes):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            made.append(isinstance(result, torch.Tensor) and result.numel() >= values.numel())
            return result

    run = ht.simulate(
        uncoupled(50, torch.float32), [0] * 50, 0.3, method="euler", input=ht.Stimulus(values, 0.001)
    )
    with Large():
        run.final.sum().backward()
    assert 0 < sum(made) < 10


def test_rows_broadcast_over_members_and_neurons():
    net, values = network(batch=3), normal(4, 2, 1, 1)
    run = ht.simulate(net, normal(120), 0.04, input=ht.Stimulus(values, 0.01), method="rk4")
    one = ht.simulate(
        net, normal(120), 0.04, input=ht.Stimulus(values[:, 1, 0, 0].tolist(), 0.01), method="rk4"
    )
    close(run.overlaps[:, 1], one.overlaps)


def test_exponents_follow_a_stimulus_and_noise():
    """One neuron's exponent is the mean of its gain times its weight, less the leak."""
    net, drive = (
        ht.DenseNetwork(0.5 * torch.ones(1, 1, dtype=torch.float64), tau=1),
        ht.Stimulus(normal(40), 0.5),
    )
    for options in ({"input": drive}, {"noise": 0.7}, {"input": drive, "noise": 0.7}):
        options |= {"method": "euler", "dt": 0.1, "seed": 2}
        found = ht.lyapunov_spectrum(net, [0.0], 15, transient=5, **options)
        run = ht.simulate(net, [0.0], 20, save_every=0.1, record="states", **options)
        close(found.exponents, (0.9 + 0.05 * net.gains(run.states[50:-1])).log().mean(0) / 0.1)
        close(found.final, run.final)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (([1, np.nan], 0.1), "values holds NaN"),
        (([], 0.1), "values has shape"),
        (([1, 2], 0), "times=0"),
        (([1, 2], [0, np.nan]), "times holds NaN"),
        (([1, 2, 3], [0, 0.2, 0.2]), "times does not rise: 0.2 follows 0.2 at row 2"),
        (([1, 2], [0, 1, 2]), "times has shape .* 2 rows"),
        (([1, 2], 0.1, "cubic"), "interpolation='cubic'"),
        ((torch.ones(5, 7), 0.1), r"input has rows of shape \(7,\).* 120 neurons"),
        ((torch.ones(5, 4, 120), 0.1), "input has batch shape"),
    ],
)
def test_a_bad_stimulus_names_its_argument(arguments, named):
    with pytest.raises(ValueError, match=named):
        ht.simulate(network(batch=3), normal(120), 0.1, input=ht.Stimulus(*arguments))


@pytest.mark.parametrize("method", ["dopri5", "rk4", "euler"])
def test_a_function_gets_exact_times_within_the_run(method):
    seen, line = [], interp1d([0, 0.3], [1, 1])

    def drive(t):
        seen.append(t)
        return line(t)

    first = ht.simulate(uncoupled(1, torch.float32), [0], 0.1, input=drive, method=method)
    assert (min(seen), max(seen) <= 0.1, seen[-1].dtype) == (0, True, torch.float64)
    seen.clear()
    ht.simulate(uncoupled(1, torch.float32), first, 0.2, input=drive, method=method)
    assert min(seen) == 0.1
    if method == "euler":
        assert [t.item() for t in seen[1:]] == [k / 2000 for k in range(200, 600)]


def test_a_function_that_needs_a_float32_time_still_gets_one_within_the_run():
    layer, seen = torch.nn.Linear(1, 2).requires_grad_(False), []
    ht.simulate(
        uncoupled(2, torch.float32), [0, 0], 0.1, input=lambda t: (layer(t[None]), seen.append(t.item()))[0]
    )
    assert 0.0999999 < max(seen) <= 0.1


def test_euler_calls_a_function_once_in_each_step():
    rows = iter(torch.cat([torch.zeros(1, 1), torch.ones(20, 1)]))
    final = ht.simulate(uncoupled(), [0], 0.01, method="euler", input=lambda t: next(rows)).final
    close(final, 1 - 0.95**20)
