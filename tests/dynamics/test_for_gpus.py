"""`generator=` and `compile=True`, which are meant for GPUs, on the CPU."""

import pickle

import pytest
import torch
from torch._dynamo.utils import counters

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current
from hebbtorch.solvers import torch_compiled
from tests.helpers import close, dense, network, normal
from tests.paths import on_both, on_path

NOISY = {"method": "euler", "noise": 0.5, "dt": 0.25}


def seeded(seed=3):
    return torch.Generator().manual_seed(seed)


def test_a_generator_draws_a_row_for_each_step_on_either_path_and_moves_on():
    generator, expected = seeded(), torch.zeros(2, 20, dtype=torch.float64)
    for _ in range(8):
        expected = 0.75 * expected + 0.5 * 0.5**0.5 * torch.randn(
            2, 20, generator=generator, dtype=torch.float64
        )

    def work():
        own = seeded()
        run = ht.simulate(dense([[0.0] * 20] * 20), torch.zeros(2, 20), 2, generator=own, **NOISY)
        return run.final, own.get_state()

    for final, state in on_both(work):
        close(final, expected)
        assert torch.equal(state, generator.get_state())


@pytest.mark.parametrize("how", ["passed again", "kept", "checkpoint"])
def test_a_run_with_a_generator_goes_on_as_the_whole_would(how):
    net, generator = network(tau=1).requires_grad_(how == "checkpoint"), seeded()
    whole = ht.simulate(net, normal(120), 3, generator=seeded(), **NOISY)
    first = ht.simulate(net, normal(120), 1, generator=generator, checkpoint=how == "checkpoint", **NOISY)
    if how == "kept":
        first, _ = pickle.loads(pickle.dumps(first)), generator.manual_seed(9)
    second = ht.simulate(net, first, 2, generator=None if how == "kept" else generator, **NOISY)
    close(second.final, whole.final)
    if how == "checkpoint":
        close(*(torch.autograd.grad(run.final.sum(), net.patterns)[0] for run in (second, whole)))


def test_bad_arguments_are_refused():
    net = network()
    deferred = ht.DeferredNetwork.random(ht.DeepHebbianRule(0, 1), 120, 0.5, dtype=torch.float64)
    for network_, options, error, words in [
        (net, {"seed": 1, "generator": seeded()}, ValueError, "Pass one of them"),
        (net, {"generator": 3}, TypeError, "torch.Generator"),
        (net, {"compile": "max-autotune"}, TypeError, "neither True nor False"),
        (net, {"monitor": 3}, TypeError, "monitor=3 is not a function"),
        (deferred, {"compile": True}, ValueError, "deferred"),
    ]:
        with pytest.raises(error, match=words):
            ht.simulate(network_, normal(120), 0.01, **options)


def adapting(**options):
    return network(24, 3, tau=1, batch=2, cell=Adapting(Current(), 0.5, 3), **options)


START, RAMPS = normal(2, 24), ht.Stimulus(normal(4, 24), 0.7, "linear")
WORK = {  # each run, and the most graphs that it may compile
    "adaptive": (lambda **on: ht.simulate(network(24, 3, tau=1), START, 9, **on).overlaps, 1),
    "function": (
        lambda **on: ht.simulate(adapting().to_dense(), START, 5, input=torch.sin, **on).overlaps,
        1,
    ),
    "noise": (
        lambda **on: ht.simulate(adapting().to_sparse(0.5, seed=0), START, 5.1, seed=0, **NOISY, **on).final,
        3,
    ),
    "stimulus": (
        lambda **on: ht.simulate(adapting(), START, 3, method="rk4", dt=0.25, input=RAMPS, **on).final,
        3,
    ),
    "exponents": (
        lambda **on: (
            ht.lyapunov_spectrum(adapting(), START, 2, transient=0, k=2, dt=0.25, seed=0, **on).exponents
        ),
        2,
    ),
}


def use_backend(monkeypatch, backend):
    torch._dynamo.reset()
    counters.clear()
    monkeypatch.setattr(
        torch_compiled, "_compiled", lambda function: torch.compile(function, backend=backend, dynamic=False)
    )


@pytest.mark.parametrize("name", WORK)
def test_torch_compile_gets_whole_steps_with_no_graph_break_and_once(monkeypatch, name):
    (work, most), graphs = WORK[name], []
    use_backend(monkeypatch, lambda graph, _: graphs.append(graph) or graph.forward)
    with on_path("plain"):
        close(work(compile=True), work(), 1e-9)
    assert 1 <= (count := len(graphs)) <= most
    work(compile=True)
    assert len(graphs) == count
    assert not counters["graph_break"]


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_torchs_own_backend_gives_the_same(name):
    close(WORK[name][0](compile=True), WORK[name][0](), 1e-9)


def test_gradients_pass_through_torch_compile(monkeypatch):
    use_backend(monkeypatch, "aot_eager")
    net = network(24, 3, tau=1).requires_grad_()
    runs = [ht.simulate(net, START, 1, method="euler", dt=0.25, compile=on) for on in (True, False)]
    close(*(torch.autograd.grad(run.overlaps.square().sum(), net.patterns)[0] for run in runs))
    assert runs[0].stats.reason == "compile=True asks for torch.compile"


def test_a_backend_that_fails_gives_one_warning_and_the_same_run(monkeypatch):
    use_backend(monkeypatch, lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="torch.compile failed") as caught:
        close(WORK["adaptive"][0](compile=True), WORK["adaptive"][0](), 1e-9)
    assert len(caught) == 1
