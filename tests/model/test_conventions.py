"""What works on an `nn.Module` works on every kind of network and on the layer, or is refused with the way to do it."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn
from torch.func import functional_call, stack_module_state, vmap
from torch.nn.utils import parametrizations, parametrize, prune
from torch.optim import swa_utils

import hebbtorch as ht
from tests.helpers import close, dense, normal
from tests.paths import on_both

N, STATE, X = 12, normal(3, 12, seed=1), normal(5, 3, 2, seed=2)
OPTIONS = {"num_patterns": 6, "tau": 1, "dtype": torch.float64}


def hebbian(seed, rule=None):
    return ht.HebbianNetwork.random(rule or ht.DeepHebbianRule(0.2, 0.4, 3), N, seed=seed, **OPTIONS)


def sparse(seed):
    net = hebbian(0).to_sparse(0.5, seed=0)  # an ensemble shares its wiring
    net.values.mul_(1 + seed)
    return net


KINDS = {  # how to build one, and the name of its weight
    "hebbian": (hebbian, "patterns"),
    "lags": (lambda seed: hebbian(seed, ht.LagRule({-3: 0.3, 3: 0.9})), "patterns"),
    "dense": (lambda seed: hebbian(seed).to_dense(), "weight"),
    "sparse": (sparse, "values"),
    "deferred": (
        lambda seed: ht.DeferredNetwork.random(
            ht.DeepHebbianRule(0, 0.4, 3), N, explicit=2, seed=seed, **OPTIONS
        ),
        "patterns",
    ),
    "layer": (
        lambda seed: ht.nn.HebbianRNN(
            2, N, 6, rule=ht.DeepHebbianRule(0, 0.4, 3), seed=seed, dtype=torch.float64
        ),
        "input_weight",
    ),
}


class Model(nn.Module):
    """A user's model round the network: a short run if `runs`, and otherwise one call of the module."""

    def __init__(self, kind, seed=0, runs=True):
        super().__init__()
        self.inner, self.name, self.runs = KINDS[kind][0](seed), KINDS[kind][1], runs
        if (
            kind == "deferred"
        ):  # once all of it is drawn, its copies are the same network whatever they are asked
            self.inner(0, torch.eye(N))

    def forward(self, scale=1.0, **options):
        if isinstance(self.inner, ht.nn.HebbianRNN):
            return self.inner(scale * X)[0]
        if self.runs:
            return ht.simulate(self.inner, scale * STATE, 1, method="rk4", dt=0.5, record=[], **options).final
        return self.inner(0, scale * STATE)

    @property
    def weight(self):
        return getattr(self.inner, self.name)

    def with_weight(self, values):
        twin = copy.deepcopy(self)
        twin.weight.data = values.detach().clone()
        return twin


def pruned(model):
    expected = model.with_weight(model.weight)
    prune.l1_unstructured(model.inner, model.name, 0.5)
    getattr(model.inner, f"{model.name}_orig").data *= 2
    return model(), expected.with_weight(2 * expected.weight * getattr(model.inner, f"{model.name}_mask"))()


def parametrized(model):
    expected = model.with_weight(model.weight.relu())
    parametrize.register_parametrization(model.inner, model.name, nn.ReLU())
    model.load_state_dict(copy.deepcopy(model).state_dict())
    found = functional_call(model, dict(model.named_parameters()))
    parametrize.remove_parametrizations(model.inner, model.name)
    assert torch.equal(model.weight, expected.weight)
    return found, expected()


def normalized(model):
    expected = model.with_weight(2 * model.weight)
    parametrizations.weight_norm(model.inner, model.name, dim=None)
    model.inner.parametrizations[model.name].original0.data *= 2
    return model(), expected()


def flattened(model):
    twin = model.with_weight(0 * model.weight)
    nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(model.parameters()), twin.parameters())
    return twin(), model()


def averaged(model):
    average = swa_utils.AveragedModel(
        model, multi_avg_fn=swa_utils.get_ema_multi_avg_fn(0.9), use_buffers=True
    )
    for _ in range(20):
        average.update_parameters(model)
    return average(), model()


def stored(model):
    twin = model.with_weight(0 * model.weight)
    twin.load_state_dict(pickle.loads(pickle.dumps(model)).state_dict(), assign=True)
    return twin(), model()


def derivatives(model):
    def of(weight):
        return functional_call(model, {f"inner.{model.name}": weight}).flatten()[:3]

    weight = model.weight.detach()
    expected = torch.autograd.functional.jacobian(of, weight)
    return torch.stack([torch.func.jacrev(of)(weight), torch.func.jacfwd(of)(weight)]), torch.stack(
        [expected] * 2
    )


def mapped(model):
    scales, model.runs = torch.tensor([1.0, 2.0], dtype=torch.float64), False
    return vmap(model)(scales), torch.stack(list(map(model, scales)))


def ensemble(model):
    model.runs = False
    members = [model, model.with_weight(2 * model.weight)]
    return vmap(lambda *state: functional_call(model, state))(*stack_module_state(members)), torch.stack(
        [each() for each in members]
    )


def exported(model):
    model.runs, scale = False, torch.tensor(2.0, dtype=torch.float64)
    return torch.export.export(model, (scale / 2,)).module()(scale), model(scale)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "use",
    [pruned, parametrized, normalized, flattened, averaged, stored, derivatives, mapped, ensemble, exported],
)
def test_torchs_tools_work(kind, use):
    if (kind, use) == ("deferred", exported):
        with pytest.raises(ValueError, match="HebbianNetwork"):
            use(Model(kind))
    else:
        close(*use(Model(kind)), 1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda net, r: ht.simulate(net, r, 1).final,
        ht.eigenvalues,
        lambda net, r: ht.find_fixed_points(net, r[None]).states,
    ],
)
def test_vmap_over_a_call_that_looks_at_its_numbers_is_refused_with_the_way(call):
    with pytest.raises(ValueError, match="leading batch axis"):
        vmap(lambda state: call(hebbian(0), state))(STATE)
    with pytest.raises(ValueError, match=r"network's patterns.*batch axis"):
        vmap(lambda patterns: functional_call(Model("hebbian"), {"inner.patterns": patterns}))(
            normal(2, 6, N)
        )


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
def test_a_checkpoint_gives_the_gradient_under_functional_call_and_notices_an_edit(method):
    class Run(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = dense([[1.0]], activation=nn.PReLU().double())

        def forward(self):
            return ht.simulate(self.net, [-1.0], 3, method=method, checkpoint=True).final.sum()

    def gradient():
        slope = torch.tensor([0.9], dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(functional_call(Run(), {"net.activation.weight": slope}), slope)[0]

    def edited():
        loss = (model := Run())()
        model.net.weight.mul_(2)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            loss.backward()

    for found in on_both(gradient):
        close(found, [-3 * np.exp(-0.3)], 1e-4)
    on_both(edited)
    with pytest.raises(ValueError, match="checkpoint=True needs it as it was"):
        ht.simulate(
            net := hebbian(0),
            STATE,
            3,
            checkpoint=True,
            callback=lambda *_: setattr(net, "activation", "erf"),
        )


def test_a_callback_may_not_change_the_network_whose_exponents_it_watches():
    net = hebbian(0)
    with pytest.raises(ValueError, match="callback changed the network"):
        ht.lyapunov_spectrum(net, STATE, 1, transient=0, callback=lambda *_: net.patterns.mul_(2))


def test_the_layer_takes_hx_and_a_documented_call_of_the_map_equals_it():
    layer, start = KINDS["layer"][0](0), STATE[None]
    layer.bias.data += 0.3
    output, last = layer(X, hx=start)
    drive = ht.Stimulus(nn.functional.linear(X, layer.input_weight, layer.bias), 1)
    run = ht.simulate(
        layer.network, start[0], len(X), method="map", dt=1, save_every=1, input=drive, record="rates"
    )
    close(run.rates[1:], output)
    close(run.final, last[0])
    with pytest.raises(TypeError, match="Pass one of them"):
        layer(X, start, hx=start)


def test_an_edit_of_a_sparse_weight_acts_or_raises():
    net = ht.SparseNetwork(torch.tensor([[0.0, 1.0], [3.0, 0.0]]))
    for edit in (
        lambda w: w.mul_(4),
        lambda w: w.div_(2),
        lambda w: w.data.neg_(),
        lambda w: w.detach().mul_(w),
    ):
        edit(net.weight)
    assert net.coupling().tolist() == [[0, 4], [36, 0]]
    with pytest.raises(ValueError, match=r"Edit net.values"):
        net.weight.add_(torch.eye(2).to_sparse())
    assert (
        net.coupling().tolist()
        == pickle.loads(pickle.dumps(net.weight)).to_dense().tolist()
        == [[0, 4], [36, 0]]
    )


def test_indices_in_any_order_give_scipys_network_and_bad_ones_reach_no_product():
    matrix = sp.random_array((40, 40), density=0.3, rng=0, format="csr") @ sp.diags_array(normal(40).numpy())
    assert not matrix.has_sorted_indices
    parts, listed = (matrix.indptr, matrix.indices, matrix.data), matrix.tocoo()
    unsorted = ht.SparseNetwork(matrix)
    unsorted.load_state_dict(
        dict(zip(("starts", "columns", "values"), map(torch.tensor, parts), strict=True))
    )
    for net in (
        unsorted,
        ht.SparseNetwork(torch.sparse_csr_tensor(*parts, (40, 40))),
        ht.SparseNetwork(torch.sparse_csc_tensor(*parts, (40, 40)).t()),
        ht.SparseNetwork(
            torch.sparse_coo_tensor(np.array(listed.coords), listed.data, (40, 40), is_coalesced=True)
        ),
    ):
        close(net.coupling(), matrix.toarray())
        assert torch.equal(net.columns, ht.SparseNetwork(matrix).columns)
    unsorted.columns[0] = 99
    with pytest.raises(ValueError, match=r"net.columns do not fit"):
        ht.simulate(unsorted, normal(40), 1)
    for starts, columns, words in (
        ([0, 5, 2], [0, 1], "do not rise"),
        ([0, 1, 2], [0, 7], "outside its shape"),
    ):
        with pytest.raises(ValueError, match=words):
            ht.SparseNetwork(torch.sparse_csr_tensor(starts, columns, [1.0, 1.0], (2, 2)))


def test_threads_that_share_a_deferred_network_see_one_network():
    net = ht.DeferredNetwork.random(
        ht.DeepHebbianRule(0, 1.5), 1000, 0.5, explicit=4, seed=0, dtype=torch.float64
    )

    def recall(cue):
        return ht.simulate(net, net.patterns[cue], 0.05, method="euler", dt=0.0025).final

    with ThreadPoolExecutor(3) as pool:
        for cue, final in enumerate(list(pool.map(recall, range(3)))):
            close(final, recall(cue), 1e-7)


def test_the_theory_takes_an_activation_whose_parameters_are_not_in_its_own_dtype():
    """A GPU's parameters take the same way."""
    module, rule = nn.PReLU(init=0.25), ht.DeepHebbianRule(0, 0.5)
    close(ht.GaussianCurrents(1.0, module).moment(2), (1 + 0.25**2) / 2, 1e-6)
    found, expected = (
        ht.MeanField(rule, 0.1, activation=each).recall(0.02)
        for each in (module, lambda r: nn.functional.leaky_relu(r, 0.25))
    )
    close(found.overlaps, expected.overlaps)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ht.DenseNetwork(torch.eye(900), tau=torch.rand(900)), r"tau of shape \(900,\).*timescale="),
        (
            lambda: ht.simulate(hebbian(0), STATE, list(range(900))),
            r"duration=\[0, 1, .*\.\.\. is not a number",
        ),
        (lambda: ht.simulate(hebbian(0), STATE, 1, input=lambda t, r: -r), "time alone.*cell"),
    ],
)
def test_a_wrong_kind_of_argument_gets_a_short_message_with_the_way(call, words):
    with pytest.raises(TypeError, match=words) as caught:
        call()
    assert len(str(caught.value)) < 200


def test_a_new_stimulus_that_is_over_before_a_continued_run_gets_a_warning():
    net, pulse = dense([[0.0]]), ht.Stimulus([1.0, 0.0], 0.5)
    with pytest.warns(RuntimeWarning, match="ends at 0.5, and this run goes on from 2"):
        ht.simulate(net, ht.simulate(net, [0.0], 2), 1, input=pulse)
    close(
        ht.simulate(net, ht.simulate(net, [0.0], 2, input=pulse), 1, input=pulse).final,
        [np.exp(-2.5) - np.exp(-3)],
        1e-5,
    )
