import copy
import io
import pickle

import matplotlib
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import hebbtorch as ht
from tests.guard import guard
from tests.helpers import close, network, normal

X = normal(5, 2, 3).float()


def layer(**options):
    return ht.nn.HebbianRNN(3, 12, 4, **{"seed": 0} | options)


def test_the_layer_follows_its_formula_on_dense_j():
    rnn, h_0 = layer(step=0.3), normal(1, 2, 12).float()
    rnn.bias.data += 0.1
    output, h_n = rnn(X, h_0)
    r = h_0[0]
    for x, rates in zip(X, output, strict=True):
        r = 0.7 * r + 0.3 * (r.tanh() @ rnn.network.coupling().T + x @ rnn.input_weight.T + rnn.bias)
        close(rates, r.tanh(), 1e-6)
    close(h_n[0], r, 1e-6)


@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("x", [X, X[:, 0], X[:1, :1]])
def test_shapes_are_those_of_torchs_rnn(batch_first, x):
    ours, theirs = layer(batch_first=batch_first), torch.nn.RNN(3, 12, batch_first=batch_first)
    h_0 = theirs(x)[1]
    assert [part.shape for part in ours(x, h_0)] == [part.shape for part in theirs(x, h_0)]


@pytest.mark.parametrize(
    "arguments",
    [
        (X[..., :2],),
        (X[None],),
        (X, torch.zeros(1, 3, 12)),
        (X[:, 0], torch.zeros(1, 1, 12)),
        (X[:0],),
        (X.double(),),
    ],
)
def test_wrong_inputs_raise_what_torchs_rnn_raises(arguments):
    with pytest.raises((ValueError, RuntimeError)) as expected:
        torch.nn.RNN(3, 12)(*arguments)
    with pytest.raises(expected.type, match=r"Expected|must"):
        layer()(*arguments)


def test_packed_sequences_equal_each_run_alone():
    rnn, h_0 = layer(), normal(1, 4, 12).float()
    sequences = [normal(length, 3, seed=length).float() for length in (2, 5, 3, 2)]
    packed, h_n = rnn(pack_sequence(sequences, enforce_sorted=False), h_0)
    for k, output in enumerate(unpack_sequence(packed)):
        alone, last = rnn(sequences[k], h_0[:, k])
        close(output, alone, 1e-6)
        close(h_n[:, k], last, 1e-6)


def test_it_starts_at_the_edge_of_stability_with_everything_learnable():
    rnn = ht.nn.HebbianRNN(1, 1000, 200, seed=0)
    assert ht.eigenvalues(rnn.network).real.max().item() == pytest.approx(1, abs=0.04)
    rnn(torch.ones(3, 1))[0].sum().backward()
    assert len([parameter for parameter in rnn.parameters() if parameter.grad.any()]) == 5


def test_gradcheck_through_the_layer():
    rnn = layer(dtype=torch.float64)
    names, values = zip(*rnn.named_parameters(), strict=True)

    def call(x, h_0, *values):
        return torch.func.functional_call(rnn, dict(zip(names, values, strict=True)), (x, h_0))

    inputs = [part.detach().requires_grad_() for part in (X.double(), normal(1, 2, 12), *values)]
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)


def reloaded(module, fresh):
    stream = io.BytesIO()
    torch.save(module.state_dict(), stream)
    stream.seek(0)
    fresh.load_state_dict(torch.load(stream))
    return fresh


MODULES = {
    "layer": (
        lambda seed: layer(seed=seed, rule=ht.DeepHebbianRule(seed, 1, 1 + seed)),
        lambda m, x: m(x)[0],
        X,
    ),
    "hebbian": (
        lambda seed: ht.HebbianNetwork.random(ht.LagRule({1 + seed: 1.0}), 3, num_patterns=3, seed=seed),
        lambda m, x: ht.simulate(m, x, 0.01, method="rk4").final,
        X,
    ),
    "dense": (
        lambda seed: network(3, 2, seed=seed, dtype=torch.float32).to_dense(),
        lambda m, x: 0.01 * m(0, x),
        X,
    ),
}


@pytest.mark.parametrize("kind", MODULES)
def test_modules_survive_what_torch_does_to_them(kind):
    build, use, x = MODULES[kind]
    module, other = build(0), build(1)
    expected = use(module, x)
    assert not torch.allclose(use(other, x), expected)  # having been used, it must still not go stale
    for twin in (reloaded(module, other), copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(use(twin, x), expected)
    close(use(copy.deepcopy(module).double(), x.double()), expected, 1e-5)
    with torch.autocast("cpu"):
        close(use(module, x), expected, 0.1)
    arguments = (x,) if kind == "layer" else (0, x)
    torch.testing.assert_close(
        torch.func.functional_call(build(1), module.state_dict(), arguments), module(*arguments)
    )


def test_an_optimiser_step_shows_in_the_next_call():
    rnn = layer()
    before = rnn(X)[0]
    before.sum().backward()
    torch.optim.SGD(rnn.network.parameters(), 0.1).step()
    assert not torch.allclose(rnn(X)[0], before)
    assert torch.equal(rnn(X)[0], reloaded(rnn, layer(seed=1))(X)[0])


def test_the_layer_passes_the_guard():
    packed = pack_sequence([X[:2, 0], X[:, 1]], enforce_sorted=False)
    with guard():
        rnn = layer(device="cpu")
        (rnn(X)[0].sum() + rnn(packed)[1].sum()).backward()
    assert rnn.network.patterns.grad.is_cpu


def test_global_state_is_left_alone():
    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            matplotlib.get_backend(auto_select=False),
        )

    before = state()
    net = layer().network.to_dense(keep=0.5, seed=0)
    ht.simulate(net, torch.ones(12), 1, method="euler", noise=1, seed=0)
    ht.lyapunov_spectrum(net, torch.ones(12), 1, transient=0, seed=0)
    ht.lagged_spectrum(normal(100, 3), surrogates=19, seed=0)
    assert state() == before


@pytest.mark.slow
def test_torch_compile_gives_the_same_output_and_gradient():
    rnn = layer()
    plain, compiled = (each(X)[0] for each in (rnn, torch.compile(rnn)))
    close(compiled, plain, 1e-5)
    close(*(torch.autograd.grad(output.sum(), rnn.network.patterns)[0] for output in (compiled, plain)), 1e-5)


@pytest.mark.slow
def test_two_processes_average_their_gradients(tmp_path, monkeypatch):
    def work(rank):
        torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=rank, world_size=2)
        model = torch.nn.parallel.DistributedDataParallel(layer(seed=rank))
        for _ in range(2):
            model.zero_grad()
            model(X[:, rank])[0].mean().backward()
        torch.save([parameter.grad for parameter in model.parameters()], tmp_path / f"{rank}.pt")

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.start_processes(work, nprocs=2, start_method="fork")
    whole = layer()
    whole(X)[0].mean().backward()
    for gradient, parameter in zip(torch.load(tmp_path / "1.pt"), whole.parameters(), strict=True):
        close(gradient, parameter.grad, 1e-6)


def test_a_rule_that_is_passed_moves_to_the_layers_device(monkeypatch):
    rule = ht.DeepHebbianRule(0, 1)
    monkeypatch.setattr("hebbtorch._checks.template", lambda dtype, device: torch.empty(0, device=device))
    monkeypatch.setattr("hebbtorch._checks.all_finite", lambda values: True)  # meta stands in for a GPU
    layer = ht.nn.HebbianRNN(2, 8, 2, rule=rule, device="meta")
    assert layer.network.rule is rule
    assert {value.device.type for value in layer.state_dict().values()} == {"meta"}
