"""The plain path with compiled float32 products, against the same work in float64, which uses no kernels."""

import copy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import hebbtorch as ht
from hebbtorch.couplings import base, choice
from hebbtorch.couplings.base import Workload
from hebbtorch.couplings.compiled import CompiledFactors
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.dynamics import paths
from hebbtorch.kernels import packed, threads
from tests.guard import guard
from tests.helpers import close, network, normal


@pytest.fixture
def launches(monkeypatch):
    """Send even the smallest work to the compiled products, but not to the time loop, and list the calls."""
    calls, launch = [], threads.launch
    monkeypatch.setattr(base, "_REPAYS_LOADING", 0)
    monkeypatch.setattr(paths, "_why_plain", lambda *_: "a test")
    monkeypatch.setattr(packed, "_MIN_SIGNS", 0)
    monkeypatch.setattr("hebbtorch.couplings.compiled._REPAYS_A_CALL", 0)
    monkeypatch.setattr(threads, "launch", lambda *args: (launch(*args), calls.append(args[0])))
    return calls


def single(**options):
    """A batch of networks in single precision."""
    return network(523, 9, batch=3, dtype=torch.float32, **options)


def recall(net, **options):
    return ht.simulate(net, net.patterns[:, 0], 0.1, **options)


WORK = {
    "dopri5": lambda net: recall(net).overlaps,
    "variance": lambda net: recall(net, input=normal(523) / 4).variance,
    "states": lambda net: recall(net, method="rk4", record="states").states,
    "many states": lambda net: ht.simulate(net, normal(7, 1, 523), 0.03).overlaps,
    "noise": lambda net: recall(net, method="euler", noise=0.2, seed=1).overlaps,
    "changing input": lambda net: recall(net, input=lambda t: torch.sin(50 * t)).overlaps,
    "top exponents": lambda net: exponents(net, 2),
    "all exponents": lambda net: exponents(net, None),
    "fixed points": lambda net: ht.find_fixed_points(net, normal(2, 523) / 50, input=0.01).states,
}


def exponents(net, k):
    found = ht.lyapunov_spectrum(net, net.patterns[:, 0], 0.1, transient=0, k=k, qr_every=0.01, seed=0)
    return found.exponents * net.tau


@pytest.mark.parametrize("distribution", ["rademacher", "gaussian"])
@pytest.mark.parametrize("name", WORK)
def test_the_kernels_agree_with_float64(launches, name, distribution):
    net = single(distribution=distribution, gamma=0.7 if name == "fixed points" else 1.5)
    expected = WORK[name](copy.deepcopy(net).double())
    assert not launches
    with guard():
        found = WORK[name](net)
    close(found, expected, 2e-4)
    assert len(launches) > 5


@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize(
    "options",
    [
        {
            "activation": ht.ErfSigmoid(0.2, 0.7),
            "post": ht.Step(0.3),
            "pre": "tanh",
            "distribution": "gaussian",
        },
        {"activation": "erf", "decorrelate": True, "form": "rate"},
    ],
)
def test_other_models_on_the_kernels_agree_with_float64(launches, name, options):
    net = single(gamma=0.6 if name == "fixed points" else 1.5, **options)
    expected = WORK[name](copy.deepcopy(net).double())
    with guard():
        found = WORK[name](net)
    close(found, expected, 2e-4)
    assert len(launches) > 5


@pytest.mark.parametrize("name", WORK)
def test_sparse_networks_on_their_kernel_agree_with_float64(launches, monkeypatch, name):
    monkeypatch.setattr(base, "_REPAYS_A_COPY", 1)
    monkeypatch.setattr(choice, "_MAX_DIRECT", 100)
    net = single(gamma=0.5 if name == "fixed points" else 1.5).to_sparse(0.3, seed=0)
    if name == "all exponents":
        net = network(40, 4, batch=3, dtype=torch.float32).to_sparse(0.5, seed=0)
    expected = WORK[name](copy.deepcopy(net).double())
    with guard():
        found = WORK[name](net)
    close(found, expected, 2e-4)
    assert launches or name == "many states"


def test_edited_patterns_are_seen(launches):
    net = single()
    recall(net)
    for edit in (lambda values: values[:, 3].neg_(), lambda values: values.data[:, 1, ::2].mul_(0.5)):
        edit(net.patterns)
        close(recall(net).overlaps, recall(copy.deepcopy(net).double()).overlaps, 2e-4)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_a_diverged_member_is_flagged_and_the_others_go_on(launches, method):
    net, late_input = single(), torch.tensor([[0.0], [torch.nan], [0.0]])
    with pytest.warns(RuntimeWarning, match="1 of 3 members diverged"):
        run = recall(net, method=method, input=lambda t: late_input if t > 0.02 else torch.zeros(3, 1))
    assert launches
    assert run.ok.tolist() == [True, False, True]
    assert run.overlaps[-1, 1].isnan().all()
    close(run.overlaps[:, ::2], recall(net, method=method).overlaps[:, ::2], 2e-4)


def test_gradients_take_the_plain_path_wherever_they_come_from(launches):
    def gradients(net):
        gain, late = (torch.ones((), dtype=net.dtype, requires_grad=True) for _ in range(2))
        net.activation = lambda r: torch.tanh(gain * r)  # neither is known to the network
        run = recall(net, method="rk4", input=lambda t: late * 0.1 if t > 0.05 else 0.0)
        return torch.stack(torch.autograd.grad(run.overlaps.square().sum(), [gain, late]))

    close(gradients(single()), gradients(single().double()), 1e-3)
    launches.clear()
    recall(single().requires_grad_())
    assert not launches


def test_function_transforms_take_the_plain_path(launches):
    def derivatives(net):
        def loss(start):
            return ht.simulate(net, start, 0.02, method="rk4").overlaps.square().sum()

        start = net.patterns[:, 0].detach()
        return torch.func.grad(loss)(start), torch.func.jvp(loss, (start,), (start,))[1]

    for found, expected in zip(derivatives(single()), derivatives(single().double()), strict=True):
        close(found, expected, 1e-4)


def test_numbas_switch_turns_the_kernels_off(launches, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    recall(single())
    assert not launches


def test_python_threads_can_share_a_network(launches):
    net = single()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: recall(net).overlaps, range(8)))
    assert all(torch.equal(run, recall(net).overlaps) for run in runs)


FORKING = """
import torch, hebbtorch as ht
from hebbtorch.couplings import base
base._REPAYS_LOADING = 0
torch.set_num_threads(2)
net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 5000, num_patterns=9, batch=3, seed=0)
replay = lambda cues: ht.simulate(net, net.patterns[:, cues[0]], 0.05).overlaps
expected = [replay([cue]) for cue in range(4)]
loader = torch.utils.data.DataLoader(range(4), num_workers=2, collate_fn=replay, multiprocessing_context="fork")
print([torch.allclose(*pair, atol=1e-5) for pair in zip(loader, expected)])
"""


def test_forked_workers_run_after_their_parent_has():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=200)
    assert done.stdout == "[True, True, True, True]\n"


def test_the_choice_follows_the_work():
    thin, full = network(2000, 20, dtype=torch.float32), network(300, 290)
    assert type(thin.operator(Workload(evaluations=100)).factors) is not CompiledFactors
    assert type(thin.operator(Workload(100, 10**4)).factors) is CompiledFactors
    assert type(thin.operator(Workload(100, 10**4, differentiable=True)).factors) is not CompiledFactors
    assert not isinstance(full.operator(Workload()), DenseCoupling)
    assert isinstance(full.operator(Workload(evaluations=1000)), DenseCoupling)
