"""The compiled time loop against the plain path, which other tests hold against SciPy and closed forms."""

import functools
import gc
import warnings
import weakref

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Rate
from hebbtorch.dynamics.compiled import gradients
from hebbtorch.kernels import cache
from hebbtorch.solvers import fixed_steps
from tests.cells.examples import EXAMPLES, N
from tests.guard import LiveBytes
from tests.helpers import close, dense, network, normal
from tests.kernels.threads import with_threads
from tests.paths import on_both, on_path

CELLS = {"plain": Current, "plain rate": Rate, **{name: example.make for name, example in EXAMPLES.items()}}
ROW_TIMES = [0.3, 0.5, 0.77, 1.0, 1.01, 2.45]
INPUTS = {
    "none": lambda: None,
    "number": lambda: 0.3,
    "by member": lambda: normal(2, 2 * N, seed=2)[:, ::2],
    "rows": lambda: ht.Stimulus(normal(6, N, seed=3), ROW_TIMES),
    "ramps": lambda: ht.Stimulus(normal(6, 2, 1, seed=4), ROW_TIMES, "linear"),
}
BACKGROUNDS = {
    "shared dense": lambda _: normal(N, N, seed=8) / 9,
    "shared sparse": lambda _: (normal(N, N, seed=8).relu() / 9).to_sparse(),
    "own sparse": lambda batch: (normal(*batch, N, N, seed=8).relu() / 9).to_sparse(),
}
GROUPS = ht.Populations({"E": 0.75, "I": 0.25}, mean=[[1, -4], [1, -2]])


@st.composite
def cases(draw, methods=("dopri5", "rk4", "euler", "map")):
    """Draw a function that builds a network, its start, and the options of a run."""
    cell = CELLS[draw(st.sampled_from(list(CELLS)))]
    coupling = draw(st.sampled_from(["hebbian", "projection", "dense", "sparse", *BACKGROUNDS]))
    method, make_input = draw(st.sampled_from(methods)), INPUTS[draw(st.sampled_from(list(INPUTS)))]
    batch, states = draw(st.sampled_from([(None, (2,)), (2, (2,)), (2, (4, 2)), ((3, 1), (2,))]))
    noise = draw(st.sampled_from(["none", "number", "by variable"])) if method in ("euler", "map") else "none"

    def build():
        net = network(
            N,
            5,
            batch=batch,
            tau=1,
            cell=cell(),
            decorrelate=coupling == "projection",
            distribution="gaussian",
            gamma=1.1,
        )
        if coupling == "dense":
            net = net.to_dense(disorder=0.5, seed=1)
        elif coupling == "sparse":
            net = net.to_sparse(0.6, seed=1, populations=GROUPS)
        elif coupling in BACKGROUNDS:
            net.background = BACKGROUNDS[coupling](net.batch_shape)
        names = list(net.cell.variables)
        levels = {
            "none": 0.0,
            "number": 0.2,
            "by variable": {names[0]: 0.1, names[-1]: normal(2, N, seed=5).abs() / 9},
        }
        options = {"method": method, "input": make_input(), "noise": levels[noise], "seed": 7}
        return net, normal(*states, N, seed=6) / 2, options | ({} if method == "dopri5" else {"dt": 0.125})

    return build


def with_warnings(work):
    """Return the result of `work`, and the messages of the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(each.message) for each in caught]


def assert_same_runs(compiled, plain, tolerance=1e-9):
    assert (compiled.stats.path, plain.stats.path) == ("compiled", "plain")
    assert torch.equal(compiled.times, plain.times)
    assert torch.equal(compiled.ok, plain.ok)
    assert list(compiled.records) == list(plain.records)
    for found, expected in [
        (compiled.final, plain.final),
        *((compiled[name], plain[name]) for name in plain.records),
    ]:
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
        assert found[..., :0].shape == expected[..., :0].shape
    assert plain.final[plain.ok].isfinite().all()


RECORDS = [
    None,
    ["correlations", "variance"],
    ["overlaps", "rates", {"sum": lambda t, state: t * state.sum(-1)}],
    [],
]


@settings(max_examples=4 * settings().max_examples)
@given(cases(), st.sampled_from(RECORDS), st.sampled_from([0.1, 0.4, 9]), st.booleans(), st.booleans())
def test_a_run_in_two_parts_is_that_of_the_plain_path(build, record, save_every, diverges, is_watched):
    def work():
        net, start, options = build()
        if diverges:
            start[..., 0, 0] = 1e200
        options |= {
            "record": record,
            "save_every": save_every,
            "callback": (lambda *_: None) if is_watched else None,
        }
        first = ht.simulate(net, start, 1.0 if options["method"] == "map" else 0.93, **options)
        return first, ht.simulate(net, first, 2, **options)

    (compiled, warned), (plain, expected) = on_both(functools.partial(with_warnings, work))
    assert warned == expected
    assert any("diverged" in each for each in warned) == diverges
    for pair in zip(compiled, plain, strict=True):
        # A diverging member shortens the adaptive steps for a while, and not equally long on both paths.
        assert_same_runs(*pair, 1e-3 if diverges and build()[2]["method"] == "dopri5" else 1e-9)
        assert diverges or pair[0].stats == pair[1].stats


@settings(max_examples=2 * settings().max_examples)
@given(cases(("rk4", "euler", "map")), st.sampled_from([1, 3, None]))
def test_exponents_are_those_of_the_plain_path(build, k):
    def work():
        net, start, options = build()
        return ht.lyapunov_spectrum(net, start, 2.5, transient=0.5, k=k, qr_every=0.5, **options)

    compiled, plain = on_both(work)
    assert (compiled.stats.path, plain.stats.path) == ("compiled", "plain")
    assert torch.equal(compiled.ok, plain.ok)
    for name in ("history", "final", "times"):
        torch.testing.assert_close(getattr(compiled, name), getattr(plain, name), rtol=0, atol=1e-8)


@settings(max_examples=2 * settings().max_examples)
@given(
    cases(("rk4", "euler")),
    st.sampled_from(["once", "twice", "checkpoint", "callback", "diverging", "short legs"]),
)
def test_gradients_are_those_of_the_plain_path(build, how):
    def work():
        net, start, options = build()
        drive = options["input"].values if isinstance(options["input"], ht.Stimulus) else options["input"]
        if how == "diverging":
            start[..., 0, 0] = 1e200
        leaves = [
            each.requires_grad_()
            for each in (start, drive, *net.parameters())
            if isinstance(each, torch.Tensor)
        ]
        options |= {
            "checkpoint": how == "checkpoint",
            "callback": (lambda *_: None) if how == "callback" else None,
        }
        run = with_warnings(
            lambda: ht.simulate(net, start + net.patterns[..., 0, :], 2.7, record="overlaps", **options)
        )[0]
        loss = run.overlaps[1:].nan_to_num(0).square().sum() + run.final.nan_to_num(0).sum()
        found = torch.autograd.grad(loss, leaves, create_graph=how == "twice")
        if how == "twice":
            found = torch.autograd.grad(sum(each.square().sum() for each in found), leaves)
        return run.stats.path, found

    with pytest.MonkeyPatch.context() as patch:
        if how == "short legs":
            patch.setattr(gradients, "_TAPE", 1)
        (path, compiled), (_, plain) = on_both(work)
    assert path == "compiled"
    for found, expected in zip(compiled, plain, strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("kind", ["signs", "floats", "dense", "sparse", "many patterns"])
@pytest.mark.parametrize(("batch", "states"), [(None, ()), (2, (7, 2))])
def test_float32_over_several_stretches_is_right_and_threads_change_no_digit(
    monkeypatch, kind, batch, states
):
    monkeypatch.setattr(fixed_steps, "_NOISE_AT_ONCE", 2**14)
    neurons = 1601 if kind == "dense" else 6301
    options = {"sequences": 2, "cyclic": False} if kind == "many patterns" else {}
    distribution = "gaussian" if kind == "floats" else "rademacher"
    net = network(
        neurons,
        300 if options else 9,
        batch=batch,
        tau=1,
        dtype=torch.float32,
        distribution=distribution,
        **options,
    )
    net = net.to_dense() if kind == "dense" else net.to_sparse(0.003, seed=0) if kind == "sparse" else net
    start = net.patterns[..., 0, :] + normal(*states, neurons).float()

    def work():
        adaptive = ht.simulate(net, start, 1, record=["overlaps", "correlations", "variance"])
        noisy = ht.simulate(net, start, 0.5, method="euler", noise=0.1, seed=0)
        return [
            *adaptive.records.values(),
            noisy.final,
            ht.lyapunov_spectrum(net, start, 0.3, transient=0, k=2, dt=0.1, seed=0).history,
        ]

    with on_path("compiled"):
        first, *others = with_threads(work)
    with on_path("plain"):
        for found, expected in zip(first, work(), strict=True):
            torch.testing.assert_close(found, expected, rtol=2e-4, atol=2e-4)
    assert all(torch.equal(*pair) for other in others for pair in zip(first, other, strict=True))


SPIRAL = [[0.98, -1.0], [1.0, 0.98]]
UNTRUSTED = {
    "too large to be stable": lambda: ht.simulate(dense([[-30.0]]), [0.1], 9, method="euler", dt=0.2),
    "dt is 0.1 tau": lambda: ht.simulate(dense(SPIRAL), [0.1, 0], 200, method="euler", dt=0.1),
    "1 of 1 members diverged": lambda: ht.simulate(
        dense([[0.0]], activation=torch.square, form="rate"), [2], 9, input=1e200
    ),
    "lost rank": lambda: ht.lyapunov_spectrum(dense([[0.0, 1], [0, 0]]), [0, 0], 9, method="map"),
    "currents cross there": lambda: ht.lyapunov_spectrum(
        dense([[0.0, -2], [2, 0]], activation=torch.sign), [1, 0], 9, transient=0
    ),
    "gradients leave out": lambda: ht.simulate(
        dense(SPIRAL, activation=ht.Step(0)).requires_grad_(), [1, 0], 2, method="rk4"
    ),
}


@pytest.mark.parametrize("words", UNTRUSTED)
def test_every_warning_about_a_run_that_cannot_be_trusted_fires_in_the_loop(words):
    (compiled, warned), (_, expected) = on_both(functools.partial(with_warnings, UNTRUSTED[words]))
    assert compiled.stats.path == "compiled"
    assert any(words in each for each in warned)
    assert warned == expected


@pytest.mark.parametrize("max_steps", [None, 20])
def test_steps_that_run_out_leave_the_same_records(max_steps):
    def work():
        net = dense([[-2.0]], activation=torch.sign) if max_steps is None else dense([[0.0, -3], [3, 0]])
        with pytest.raises(ht.ConvergenceError, match="used up") as stopped:
            ht.simulate(net, [1.0] * net.neurons, 50, save_every=0.1, max_steps=max_steps, record="states")
        return stopped.value.run

    assert_same_runs(*on_both(work))


def test_the_path_follows_the_sizes_and_a_plain_run_says_why():
    class Gamma(Current):
        def rate(self, current):
            return torch.lgamma(2 + current.square())

    net, hooked = network(tau=1), network(tau=1)
    hooked.register_forward_hook(lambda *_: None)
    start = net.patterns[0]

    def reason(net, duration=100, **options):
        stats = ht.simulate(
            net, start, duration, save_every=50, **{"method": "euler", "until": lambda t, _: t > 0} | options
        ).stats
        assert (stats.path == "compiled") == (stats.reason is None)
        return stats.reason

    assert reason(net) is None
    assert "1,999 evaluations" in reason(net, 99.95)
    assert "'lgamma'" in reason(network(tau=1, gamma=0.1, cell=Gamma()))
    assert "hooks" in reason(hooked, dt=0.5, duration=1)
    assert "Stimulus" in reason(net, input=torch.sin, duration=1)
    assert "kind of J" in reason(
        ht.DeferredNetwork.random(ht.DeepHebbianRule(0, 0.5), 120, 0.5, tau=1, dtype=torch.float64),
        until=lambda *_: True,
    )
    assert "adaptive" in reason(network(tau=1).requires_grad_(), 400, method="dopri5", until=lambda *_: True)


def test_a_sweep_over_a_cells_parameters_compiles_once():
    def run(strength):
        return ht.simulate(
            network(tau=1, cell=Adapting(Current(), strength, 3 + strength)), normal(120), 50, method="rk4"
        )

    first, loaded = run(0.1), len(cache._loaded)
    assert not torch.allclose(run(0.9).final, first.final)
    assert (first.stats.path, len(cache._loaded)) == ("compiled", loaded)


@pytest.mark.parametrize("method", ["dopri5", "euler"])
@pytest.mark.parametrize("edit", ["patterns", "data", "rule", "parameter", "activation", "closure", "input"])
def test_what_a_callback_changes_acts_from_its_record_on_as_in_a_run_in_pieces(method, edit):
    options = {"method": method} | (
        {"noise": 0.1, "seed": 0} if method == "euler" else {"rtol": 1e-10, "atol": 1e-12}
    )

    def work(in_pieces):
        gain, drive = [1.0], normal(120, seed=1)
        net = network(
            tau=1,
            cell=Current((lambda r: torch.tanh(gain[0] * r)) if edit == "closure" else "tanh", bias=0.1),
        )
        change = {
            "patterns": lambda: net.patterns[:4].zero_(),
            "data": lambda: net.patterns.data[:4].zero_(),
            "rule": lambda: net.rule.gamma.fill_(0.5),
            "parameter": lambda: net.cell.bias.fill_(0.5),
            "activation": lambda: setattr(net, "activation", "erf"),
            "closure": lambda: gain.insert(0, 0.2),
            "input": drive.zero_,
        }[edit]
        if not in_pieces:
            return ht.simulate(
                net, net.patterns[0], 3, input=drive, callback=lambda t, _: t == 1 and change(), **options
            )
        first = ht.simulate(net, net.patterns[0], 1, input=drive, **options)
        change()
        return ht.simulate(net, first, 2, input=drive, **options)

    expected = work(in_pieces=True)
    # No snapshot sees a closure, so on the plain path its change acts only after the current adaptive step.
    for run in on_both(lambda: work(in_pieces=False))[: 1 if (edit, method) == ("closure", "dopri5") else 2]:
        close(run.final, expected.final, 1e-8)
        close(run.overlaps[3:], expected.overlaps[1:], 1e-8)
        assert len(run.times) == 7
        assert run.stats.steps > expected.stats.steps


@pytest.mark.parametrize("method", ["dopri5", "euler"])
def test_until_ends_the_run_and_a_monitor_sees_every_record_in_few_blocks(method):
    net, seen = network(tau=1), []
    assert_same_runs(
        *on_both(lambda: ht.simulate(net, normal(120), 9, method=method, until=lambda t, _: t > 2.2))
    )
    run = ht.simulate(
        net,
        net.patterns[0],
        400,
        method=method,
        monitor=lambda times, records: seen.append((times, records["overlaps"])),
    )
    assert len(seen) < 5
    close(torch.cat([times for times, _ in seen]), run.times)
    assert torch.equal(torch.cat([overlaps for _, overlaps in seen]), run.overlaps)


def test_transforms_and_batched_gradients_work_on_a_run_that_is_long_enough_to_compile():
    net, start = network(12, 3, tau=1), normal(30, 12)

    def final(state):
        return ht.simulate(net, state, 1, method="euler", record=[]).final[0, :2]

    assert ht.simulate(net, start.clone().requires_grad_(), 1, method="euler").stats.path == "compiled"
    expected = torch.autograd.functional.jacobian(final, start)
    close(torch.func.jacrev(final)(start), expected)
    close(torch.autograd.functional.jacobian(final, start, vectorize=True), expected)
    close(torch.func.jvp(final, (start,), (start,))[1], (expected * start).sum((1, 2)))


@pytest.mark.parametrize("layout", ["time first", "batch first", "unbatched", "packed"])
@pytest.mark.parametrize("cell", ["plain", "all three"])
def test_the_layer_and_its_gradients_are_those_of_the_plain_path(layout, cell):
    layer = ht.nn.HebbianRNN(
        3, N, 4, cell=CELLS[cell](), batch_first=layout == "batch first", seed=0, dtype=torch.float64
    )
    x, h_0 = normal(7, 7, 3).requires_grad_(), normal(1, 7, N, seed=1).requires_grad_()

    def work():
        if layout == "packed":
            output, last = layer(
                torch.nn.utils.rnn.pack_padded_sequence(x, [2, 7, 3, 3, 1, 7, 5], enforce_sorted=False), h_0
            )
            output = output.data
        else:
            output, last = layer(x[0], h_0[:, 0]) if layout == "unbatched" else layer(x, h_0)
        assert output.is_contiguous()
        return (
            output,
            last,
            *torch.autograd.grad(output.square().sum() + last.sum(), [x, h_0, *layer.parameters()]),
        )

    with pytest.MonkeyPatch.context() as patch:
        calls, retrace = [], gradients._retrace
        patch.setattr(gradients, "_retrace", lambda *given: calls.append(1) or retrace(*given))
        compiled, plain = on_both(work)
    assert calls == [1]
    for found, expected in zip(compiled, plain, strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("differentiated", [False, True])
def test_memory_does_not_grow_with_the_steps_or_under_gradients_only_as_their_root(
    monkeypatch, differentiated
):
    monkeypatch.setattr(gradients, "_TAPE", 1)
    net, peaks = network(500, 4, tau=1, cell=Rate()).requires_grad_(differentiated), []
    for duration in (1000, 4000):
        with LiveBytes() as memory:
            final = ht.simulate(net, net.patterns[0], duration, method="euler", save_every=duration).final
            assert not differentiated or torch.autograd.grad(final.sum(), net.patterns)
        peaks.append(memory.peak)
    assert peaks[1] < (2.1 if differentiated else 1.2) * peaks[0]


def test_a_differentiated_run_is_freed_without_the_garbage_collector():
    net = network(tau=1).requires_grad_()
    gc.disable()
    try:
        run = ht.simulate(net, normal(30, 120), 2, method="euler", record="states")
        path, storage = run.stats.path, weakref.ref(run.final.untyped_storage())
        run.states.sum().backward()
        del run
        assert (path, storage()) == ("compiled", None)
    finally:
        gc.enable()
