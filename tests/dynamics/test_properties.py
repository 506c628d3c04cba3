"""What must hold for every network, start, input and method."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.dynamics.problems import FLOW, problems

RTOL = 5e-5  # the default
STEPS = 40  # the global error may be this many times what one step is allowed


def distance(actual, expected):
    return np.linalg.norm(np.asarray(actual, float) - np.asarray(expected, float))


@given(problems())
def test_the_adaptive_trajectory_is_scipys_at_any_amplitude(problem):
    (run, warned), ((final, *_), sizes) = problem.run(), problem.exact()
    assert not warned
    assert distance(run.final, final) <= STEPS * RTOL * problem.allowance(sizes)


@given(
    problems(kinds=("constant", "wave", "hold", "linear")),
    st.sampled_from(["rk4", "euler"]),
    st.floats(0.02, 0.9),
)
def test_fixed_steps_err_as_their_order_allows_or_a_warning_names_dt(problem, method, dt):
    (run, warned), ((final, *_), sizes) = problem.run(method=method, dt=dt * problem.tau), problem.exact()
    rate = 1 + np.linalg.norm(problem.weight, 2) + 3 * (problem.kind == "wave")
    if warned:
        assert all("dt" in message for message in warned)
        assert dt * rate > (2.5 if method == "rk4" else 0.02)
        return
    # A step errs by about (rate · dt)^(order + 1), on the scale of the state and of the input that moves it.
    order = 4 if method == "rk4" else 1
    scale = problem.allowance([sizes[0] + 3 * problem.strength, sizes[1]])
    bound = (rate * dt) ** order * rate * problem.duration + 1e3 * torch.finfo(problem.dtype).eps
    assert distance(run.final, final) <= min(bound, 10) * scale


@given(problems(), st.booleans())
def test_the_gradient_is_that_of_the_linearised_equations(problem, checkpoint):
    start, strength = (
        torch.tensor(value, dtype=torch.float64).requires_grad_()
        for value in (problem.start, problem.strength)
    )
    run, warned = problem.run(start, input=problem.input(strength), checkpoint=checkpoint)
    (_, by_start, by_strength), sizes = problem.exact()
    readout = np.cos(np.arange(len(start))) / len(start) ** 0.5
    found = torch.autograd.grad(run.final.double() @ torch.from_numpy(readout), [start, strength])
    # The gains err with the trajectory, which matters as far as that is not small.
    allowed = STEPS * RTOL * (1 + problem.allowance(sizes) * (problem.activation != "linear"))
    assert not warned
    assert distance(found[0], readout @ by_start) <= allowed * sizes[1]
    assert distance(found[1], readout @ by_strength) <= allowed * max(sizes[2], 1e-3) * sizes[1]


@given(problems(), st.sampled_from([*FLOW, "noisy"]), st.integers(1, 5))
def test_two_halves_equal_the_whole(problem, method, sixths):
    options = FLOW.get(method, {"method": "euler", "noise": 0.3, "seed": 4})
    if method != "dopri5":
        options = options | {"dt": problem.duration * problem.tau / 120}
    cut = problem.duration * sixths / 6
    (whole, _), (first, _) = problem.run(**options), problem.run(duration=cut, **options)
    second, _ = problem.run(first, problem.duration - cut, **options)
    sizes = [whole.states.double().norm(dim=-1).max() + problem.strength, problem.exact()[1][1]]
    share = 2 * STEPS * RTOL if method == "dopri5" else 1e3 * torch.finfo(problem.dtype).eps
    assert second.times[0] == first.times[-1]
    assert np.isclose(second.clock, whole.clock, rtol=1e-12)
    assert distance(second.final, whole.final) <= share * problem.allowance(sizes)


@given(problems(), st.sampled_from(list(FLOW)), st.sampled_from([0.0, 1e-3, 1.0, 1e3]))
def test_a_member_does_not_depend_on_its_companions(problem, method, other):
    starts = np.stack([problem.start, other * np.cos(1 + np.arange(len(problem.start)))])
    (alone, _), (together, _) = problem.run(**FLOW[method]), problem.run(starts, **FLOW[method])
    sizes = problem.exact()[1]
    share = 2 * STEPS * RTOL if method == "dopri5" else 1e3 * torch.finfo(problem.dtype).eps
    scale = problem.allowance([max(sizes[0], alone.states.double().norm(dim=-1).max()), sizes[1]])
    assert distance(together.final[0], alone.final) <= share * scale
