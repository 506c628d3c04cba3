"""Where a solver could be wrong in silence: at rest, near instability, and on a kink."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import torch

import hebbtorch as ht
from tests.helpers import close, dense, network, normal

METHODS = ["dopri5", "rk4", "euler"]


@pytest.mark.parametrize(
    ("duration", "dtype"),
    [(10, torch.float32), (50, torch.float64), pytest.param(150, torch.float32, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("rule", [{0: 0.0}, {0: -20.0}, {1: 0.95}, {1: 3.0, -1: -3.0}])
def test_the_gradient_at_rest_is_the_matrix_exponentials(duration, dtype, rule):
    net = ht.HebbianNetwork.random(ht.LagRule(rule), 60, num_patterns=4, seed=1, tau=1, dtype=dtype)
    jacobian, readout = net.coupling().double().numpy() - np.eye(60), net.patterns[1].double().numpy() / 8
    start, drive = (torch.zeros(60, dtype=dtype, requires_grad=True) for _ in range(2))
    final = ht.simulate(net, start, duration, input=drive, record=[], save_every=duration).final
    found = torch.autograd.grad(final @ torch.from_numpy(readout).to(dtype), [start, drive])
    propagator = scipy.linalg.expm(jacobian * duration)
    for gradient, exact in zip(
        found, (propagator, np.linalg.solve(jacobian, propagator - np.eye(60))), strict=True
    ):
        assert np.linalg.norm(gradient.numpy() - readout @ exact) < 5e-4 * max(
            1, np.linalg.norm(readout @ exact)
        )


def test_the_gradient_at_another_fixed_point_is_right_too():
    drive = torch.tensor(1 + 3 * math.tanh(1), dtype=torch.float64, requires_grad=True)
    final = ht.simulate(dense([[-3.0]]), [1.0], 100, input=drive).final
    close(torch.autograd.grad(final, drive)[0], 1 / (1 + 3 / math.cosh(1) ** 2), 1e-6)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_an_input_of_zero_amplitude_still_has_its_shape_in_the_gradient(checkpoint):
    layer = torch.nn.Linear(2, 1, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(layer.weight)

    def drive(t):
        return layer(torch.stack([torch.cos(20 * t), (t < 2.345).double()]))

    ht.simulate(dense([[0.0]]), [0.0], 3, input=drive, checkpoint=checkpoint).final.backward()
    wave = (math.cos(60) + 20 * math.sin(60) - math.exp(-3)) / 401
    close(layer.weight.grad, [[wave, math.expm1(2.345) * math.exp(-3)]], 2e-4)


def test_function_transforms_and_older_autograd_functions_get_the_same_care():
    class Tanh(torch.autograd.Function):
        @staticmethod
        def forward(context, r):
            context.save_for_backward(r)
            return r.tanh()

        @staticmethod
        def backward(context, gradient):
            return gradient / context.saved_tensors[0].cosh() ** 2

    def final(drive, activation="tanh"):
        return ht.simulate(dense([[0.5]], activation=activation), [0.0], 100, input=drive).final[0]

    zero = torch.zeros((), dtype=torch.float64)
    close(torch.func.grad(final)(zero), 2, 1e-6)
    close(torch.func.jvp(final, (zero,), (zero + 1,))[1], 2, 1e-6)
    close(torch.autograd.grad(final(zero.requires_grad_(), Tanh.apply), zero)[0], 2, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e-9, 1e-6, 1.0])
def test_a_state_settles_on_its_fixed_point_however_small(dtype, size):
    run = ht.simulate(dense([[0.0]], dtype), [0.0], 150, input=size, record="states")
    close(run.states[:, 0] / size, -torch.expm1(-run.times), 2e-4)
    close(run.final / size, 1, 2e-5)


def test_a_jump_of_a_function_is_found_to_the_tolerance_wherever_it_falls_in_a_step():
    for edge in np.linspace(2, 2.9, 19):
        final = ht.simulate(dense([[0.0]]), [0.0], 3, input=lambda t, edge=edge: t < edge).final
        close(final, math.expm1(edge) * math.exp(-3), 1e-4)


def test_a_brief_faint_pulse_and_its_gradient_keep_their_digits():
    strength = torch.tensor(1e-7, dtype=torch.float64, requires_grad=True)
    exact = math.expm1(0.002) * math.exp(-0.3)
    for given in (1e-7, strength - 1e-7):
        final = ht.simulate(
            dense([[0.0]]), [0.0], 0.3, input=lambda t, given=given: given * (t < 0.002).double()
        ).final
        found = torch.autograd.grad(final, strength)[0] if final.requires_grad else final / given
        close(found / exact, 1, 5e-4)


def test_a_tiny_start_grows_at_its_true_rate():
    close(ht.simulate(dense([[3.0]]), [1e-12], 8).final / 1e-12 / math.exp(16), 1, 1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("drive", [lambda t: t > 0.7, lambda t: (t - 0.7).clamp_min(0) ** 6 / 720])
def test_atol_zero_leaves_rest(dtype, drive):
    exact = (
        -math.expm1(-2)
        if drive(torch.ones(())) == 1
        else sum((-2) ** k / math.factorial(k) for k in range(7, 30))
    )
    assert ht.simulate(dense([[0.0]], dtype), [0.0], 2.7, input=drive, atol=0).final == pytest.approx(
        abs(exact), 1e-3
    )
    assert ht.simulate(dense([[0.0]], dtype), [0.0], 2.7, atol=0).final == 0


def spiral(weight, c=0.0, **options):
    rule = ht.LagRule({0: c, 1: weight, -1: -weight})
    return ht.HebbianNetwork.random(rule, 400, num_patterns=8, seed=0, tau=1, **options)


@pytest.mark.parametrize(("weight", "c", "dt"), [(3.5, 0, 0.05), (1, 0, 0.5), (2, 0.6, 0.1)])
@pytest.mark.parametrize("options", [{}, {"noise": 0.01}, {"input": lambda t: 0.01 * t.sin()}])
def test_euler_warns_where_it_keeps_a_decaying_spiral_alive(weight, c, dt, options):
    for net in (spiral(weight, c), spiral(weight, c).to_dense()):
        with pytest.warns(RuntimeWarning, match="Lower dt"):
            ht.simulate(net, net.patterns[0], 100, method="euler", dt=dt, **options)
    assert ht.simulate(net, net.patterns[0], 100, method="rk4").final.std() < 1e-3


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_real_cycles_chaos_and_rough_input_get_no_warning(method):
    chaotic, rough = ht.DenseNetwork(normal(200, 200) * 3 / 200**0.5, tau=1), ht.Stimulus(normal(200), 0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ht.simulate(spiral(1, 1.5), normal(400), 100, method=method, dt=0.25).final.std() > 0.3
        assert (
            ht.simulate(network(2000, 20, tau=1), normal(2000), 100, method=method, dt=0.5).final.std() > 0.3
        )
        assert ht.simulate(chaotic, normal(200), 100, method=method, dt=0.5).final.std() > 1
        assert ht.simulate(dense([[-0.5]]), [0.0], 100, method=method, dt=0.5, input=rough).ok


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_an_unstable_step_is_named_where_only_the_gradient_or_the_exponent_shows_it(method):
    with pytest.warns(RuntimeWarning, match="Lower dt"):
        ht.simulate(dense([[-9.0]]), torch.zeros(1, requires_grad=True), 10, method=method, dt=0.3)
    with pytest.warns(RuntimeWarning, match="Lower dt"):
        ht.lyapunov_spectrum(dense([[-9.0]]), [0.0], 10, transient=0, method=method, dt=0.3)


@pytest.mark.parametrize("options", [{"method": "map"}, {"method": "euler", "dt": 1}])
def test_the_map_is_never_told_that_it_is_wrong(options):
    close(ht.lyapunov_spectrum(dense([[-0.95]]), [0.1], 200, **options).exponents, math.log(0.95), 1e-6)
    assert ht.simulate(dense([[-2.0]]), [0.1], 200, **options).final.abs() > 1.9  # its cycle of period two


def test_a_map_may_take_any_step_but_only_whole_ones():
    net = spiral(1, dtype=torch.float64)
    r, run = net.patterns[0], ht.simulate(net, net.patterns[0], 20, method="map", dt=0.5)
    for _ in range(40):
        r = r + 0.5 * (net.coupling() @ r.tanh() - r)
    close(run.final, r)
    with pytest.raises(ValueError, match="duration that is a multiple of dt"):
        ht.simulate(net, r, 2.5, method="map")


@pytest.mark.parametrize(
    "options", [*({"method": each} for each in METHODS), {"method": "euler", "noise": 0.1}]
)
@pytest.mark.parametrize("activation", [lambda r: r.relu() ** 2, lambda r: torch.expm1(r) / 2])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_diverged_member_leaves_the_shared_gradient_as_it_is_alone(options, activation, checkpoint):
    def gradient(starts, **more):
        net = dense([[1.0]], activation=activation).requires_grad_()
        run = ht.simulate(net, starts, 5, save_every=2.5, seed=0, **options, **more)
        return torch.autograd.grad(run.final[run.ok].sum(), net.weight)[0]

    with pytest.warns(RuntimeWarning) as caught:
        both = gradient([[0.5], [3.0]], checkpoint=checkpoint)
    assert any("diverged" in str(each.message) for each in caught)
    close(both, gradient([[0.5]]), 1e-5)


def test_a_number_that_cannot_get_its_gradient_is_refused():
    learnable = torch.nn.Parameter(torch.tensor(0.5))
    for name, call in {
        "tau": lambda: dense([[0.0]], tau=learnable),
        "duration": lambda: ht.simulate(dense([[0.0]]), [1.0], learnable),
        "noise": lambda: ht.simulate(dense([[0.0]]), [1.0], 1, method="euler", noise=learnable),
        "times": lambda: ht.Stimulus([0, 1], [0, learnable]),
        "step": lambda: ht.nn.HebbianRNN(2, 8, 2, step=learnable),
        "keep": lambda: network().to_dense(keep=learnable),
    }.items():
        with pytest.raises(TypeError, match=rf"{name} requires a gradient.*detach"):
            call()
    with torch.no_grad():
        close(ht.simulate(dense([[0.0]]), [1.0], learnable).final, math.exp(-0.5), 1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_refused_wherever_it_would_mislead(dtype):
    net = dense([[0.0]], dtype)
    for call in (ht.simulate, ht.lyapunov_spectrum):
        with pytest.raises(TypeError, match=r"net\.float\(\)"):
            call(net, [0.0], 1)
    for call in (ht.find_fixed_points, ht.eigenvalues, ht.transient_growth):
        with pytest.raises(TypeError, match=r"net\.float\(\)"):
            call(net, [[0.0]] if call is ht.find_fixed_points else [0.0])


def test_a_current_that_sticks_at_a_jump_ends_the_run_and_keeps_its_records():
    net = dense([[-1.0]], activation=lambda r: torch.sign(r - 0.25))
    with pytest.raises(ht.ConvergenceError, match=r"5,000 steps.*jumps at 0\.25.*max_steps") as stopped:
        ht.simulate(net, [1.0], 1e4, record="states", save_every=0.1, rtol=1e-6)
    close(stopped.value.run.states[:5, 0], 2 * torch.exp(-0.1 * torch.arange(5.0).double()) - 1, 1e-5)


def test_max_steps_is_adjustable_and_the_run_can_go_on():
    net, whole = network(), ht.simulate(network(), normal(120), 0.5)
    with pytest.raises(ht.ConvergenceError, match=r"max_steps=20.*Raise max_steps") as stopped:
        ht.simulate(net, normal(120), 0.5, max_steps=20)
    run = stopped.value.run
    assert run.stats.steps + run.stats.rejected == 20
    close(ht.simulate(net, run, 0.5 - run.clock, max_steps=1000).final, whole.final, 2e-3)
    with pytest.raises(ValueError, match="max_steps=5 has no effect"):
        ht.simulate(net, normal(120), 0.5, method="rk4", max_steps=5)


def test_steps_that_a_stimulus_forces_do_not_count_as_crawling():
    run = ht.simulate(dense([[0.0]]), [0.0], 0.06, input=ht.Stimulus(np.ones(6000), 1e-5))
    close(run.final, -math.expm1(-0.06))


def test_crossing_a_jump_spoils_exponents_and_gradients_and_both_say_so():
    cycle, resting = [[0.5, -1.0], [1.0, 0.5]], [[1.0, 0.0], [0.0, 1.0]]
    net = dense([cycle, resting], activation=torch.sign)
    with pytest.warns(RuntimeWarning, match="jumps at 0, and currents cross"):
        found = ht.lyapunov_spectrum(net, [1.0, 0.2], 20, transient=5, seed=0)
    assert found.ok.tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match="jumps at 0, and gradients"):
        ht.simulate(net, torch.ones(2, requires_grad=True), 1, method="euler")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_true_jumps_are_found(dtype):
    from hebbtorch.cells.kinks import find_jumps

    like = torch.empty(0, dtype=dtype)
    for smooth in (
        torch.relu,
        torch.exp,
        torch.erf,
        torch.sigmoid,
        torch.sin,
        lambda r: torch.tanh(1e4 * r),
        torch.abs,
    ):
        assert find_jumps(smooth, like) == []
    assert find_jumps(lambda r: r + 0.1 * (r > 1.5) + (r > -20), like) == pytest.approx([-20, 1.5], abs=1e-5)
