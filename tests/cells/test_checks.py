"""A cell that could not work is refused when its network is built, with the remedy."""

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Cell, Current, Depressing, Filtered
from tests.cells.examples import Oscillator
from tests.helpers import dense, network


def changed(**members):
    return type("Mine", (Oscillator,), members)()


def in_place(self, field, v, w):
    v += field
    return v, w


BAD = {
    "mean": (lambda: changed(rate=lambda _, v, w: v - v.mean()), r"Mine\.rate is not elementwise.*override"),
    "neighbours": (
        lambda: changed(forward=lambda _, h, v, w: (h, v.roll(1, -1))),
        r"forward is not elementwise",
    ),
    "batch": (lambda: changed(output=lambda _, v, w: v * v.mean(0)), r"output is not elementwise"),
    "sum": (lambda: changed(rate=lambda _, v, w: v.sum(-1)), r"rate is not elementwise"),
    "beyond a threshold": (
        lambda: changed(rate=lambda _, v, w: (v - 10).relu().mean(-1, keepdim=True) + v),
        "not elementwise",
    ),
    "swapped": (lambda: changed(rate=lambda _, recovery, voltage: voltage), "in another order"),
    "NumPy": (lambda: changed(rate=lambda _, v, w: torch.from_numpy(np.tanh(v.numpy()))), "outside torch"),
    "detached NumPy": (
        lambda: changed(rate=lambda _, v, w: w + torch.from_numpy(np.sin(v.detach().numpy()))),
        "outside torch",
    ),
    "rest by neuron": (lambda: changed(variables={"v": torch.zeros(12), "w": 0}), "as the start"),
    "chance": (lambda: changed(rate=lambda _, v, w: v + torch.rand_like(v)), "pass noise="),
    "if": (lambda: changed(rate=lambda _, v, w: v if v > 0 else w), "torch.where"),
    "too few": (
        lambda: changed(forward=lambda _, h, v, w: h),
        "returns 1 value, but its variables are voltage, recovery",
    ),
    "too many": (lambda: changed(forward=lambda _, h, v, w: (h, v, w)), "returns 3 values"),
    "number": (lambda: changed(forward=lambda _, h, v, w: (h, 0.0)), "returns a float"),
    "arguments": (
        lambda: changed(forward=lambda _, v, w: (v, w)),
        r"forward\(self, field, voltage, recovery\)",
    ),
    "no rate": (lambda: changed(rate=Cell.rate), r"rate\(self, voltage, recovery\)"),
    "in place": (lambda: changed(forward=in_place), "in place"),
    "no variables": (lambda: changed(variables=("v", "w")), "does not name its variables"),
    "taken name": (lambda: changed(variables={"v": 0, "states": 0}), "name of a record"),
    "wrong width": (lambda: Current(gain=torch.ones(7)), r"gain has shape \(7,\).*\(2, 12\).*\(12,\)"),
    "wrong batch": (lambda: Adapting(Current(bias=torch.ones(3, 1)), 1, 1), r"bias has shape \(3, 1\)"),
    "more batch": (lambda: Filtered(Current(), torch.ones(5, 2, 12)), r"timescale has shape \(5, 2, 12\)"),
    "negative": (lambda: Current(timescale=[1.0, -1.0] * 6), "timescale=-1"),
    "NaN": (lambda: Depressing(Current(), torch.nan, 1), "use holds NaN"),
    "follows": (lambda: Adapting(Current(), 1, 1, follows="field"), "follows='field'"),
    "order": (lambda: Filtered(Current(), 1, order=0), "order=0"),
    "class": (lambda: Oscillator, r"as in Oscillator\(\)"),
    "name": (lambda: "adapting", "cell is a str"),
    "activation": (lambda: Current(lambda r: r - r.mean()), "activation is not elementwise"),
    "wrapped": (
        lambda: Adapting(changed(forward=lambda _, h, v, w: h), 1, 1),
        r"Mine\.forward returns 1 value",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_cell_is_refused_with_the_remedy(name):
    make, words = BAD[name]
    with pytest.raises((TypeError, ValueError), match=words):
        network(12, 2, batch=2, cell=make())


KINDS = {
    "hebbian": lambda **options: ht.HebbianNetwork(torch.ones(2, 12), ht.LagRule({1: 1}), **options),
    "dense": lambda **options: ht.DenseNetwork(torch.eye(12), **options),
    "sparse": lambda **options: ht.SparseNetwork(torch.eye(12).to_sparse(), **options),
    "deferred": lambda **options: ht.DeferredNetwork.random(ht.LagRule({1: 1}), 12, 1, **options),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_network_checks_its_cell(kind):
    for short in ({"activation": "tanh"}, {"form": "current"}):
        with pytest.raises(ValueError, match=f"{next(iter(short))} is short for a cell"):
            KINDS[kind](cell=Current(), **short)
    with pytest.raises(ValueError, match=r"gain has shape \(5,\)"):
        KINDS[kind](cell=Current(gain=torch.ones(5)))
    with pytest.raises(ValueError, match=r"gain has shape \(5,\)"):
        KINDS[kind]().cell = Current(gain=torch.ones(5))


def test_the_layer_checks_its_cell():
    with pytest.raises(ValueError, match="nonlinearity is short for a cell"):
        ht.nn.HebbianRNN(2, 8, 2, cell=Current(), nonlinearity="tanh")
    with pytest.raises(ValueError, match="gain has shape"):
        ht.nn.HebbianRNN(2, 8, 2, cell=Current(gain=torch.ones(5)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": torch.ones(3)}, r"\(\*batch, 2\) for the first variable, or \(\*batch, 4\) for all"),
        ({"initial": {"volts": 1}}, "'volts' is unknown. Choose from: voltage, recovery"),
        ({"record": "current"}, "voltage, recovery"),
        ({"noise": {"volts": 1}}, "'volts' is unknown"),
        ({"noise": torch.ones(4), "method": "euler"}, r"noise has shape \(4,\)"),
        ({"noise": {"recovery": [1, -1]}, "method": "euler"}, r"noise\['recovery'\]=-1"),
        ({"noise": {"recovery": 1}}, "method='euler'"),
    ],
)
def test_bad_arguments_name_the_variables(options, words):
    with pytest.raises(ValueError, match=words):
        ht.simulate(
            dense([[0.0, 0.0], [0.0, 0.0]], cell=Oscillator()), **{"initial": {}, "duration": 1} | options
        )


class Threshold(Cell):
    variables = {"voltage": 0.0}

    def rate(self, voltage):
        return torch.where(voltage > voltage.new_tensor([0.1, -0.1]), 1.0, -1.0).to(voltage)

    def forward(self, field, voltage):
        return field - voltage


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (Threshold(), "The cell Threshold jumps"),
        (Adapting(Current(torch.sign, bias=[0.1, -0.1]), 0.1, 2), "jumps"),
    ],
)
def test_a_jump_in_any_cell_is_named_where_it_spoils_exponents_and_gradients(cell, words):
    net = dense([[[0.5, -1.0], [1.0, 0.5]], [[1.0, 0.0], [0.0, 1.0]]], cell=cell)
    with pytest.warns(RuntimeWarning, match=f"{words}, and currents cross"):
        found = ht.lyapunov_spectrum(net, [1.0, 0.5], 20, transient=5, seed=0)
    assert found.ok.tolist() == [False, True]
    with pytest.warns(RuntimeWarning, match=f"{words}, and gradients"):
        ht.simulate(net, torch.ones(2, requires_grad=True), 1, method="euler")


def test_a_kink_in_any_cell_leaves_a_fixed_point_on_it_undecided_and_is_no_jump():
    kinked = changed(forward=lambda _, h, v, w: (h - v - torch.where(v > w, v - w, 0), -w))
    assert ht.find_fixed_points(dense([[0.5]], cell=kinked), [[0.3]]).undecided.all()
    assert ht.find_fixed_points(dense([[0.5]], cell=kinked), [[0.3]], input=1.0).unstable_directions == 0
    assert ht.lyapunov_spectrum(dense([[0.5]], cell=kinked), [1.0], 10, transient=0, input=torch.sin).ok


@pytest.mark.parametrize("method", ["euler", "rk4"])
def test_the_step_is_judged_by_the_cells_own_time_constants(method):
    with pytest.warns(RuntimeWarning, match="Lower dt"):
        ht.simulate(network(tau=1, cell=Filtered(Current(), 0.1)), torch.ones(120), 10, method=method, dt=0.3)
    assert ht.simulate(
        network(tau=1, cell=Current(timescale=50)), torch.ones(120), 100, method=method, dt=4
    ).ok
    fast = network(30, 3, gamma=0.5, tau=1, cell=Filtered(Current(), 0.02))
    close_to = ht.eigenvalues(fast, k=1).real - 1
    assert (ht.lyapunov_spectrum(fast, {}, 2, transient=15, k=1, seed=0).exponents - close_to).abs() < 0.05


def test_numpy_inside_an_autograd_function_is_fine():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return torch.from_numpy(np.sin(x.detach().numpy()))

        @staticmethod
        def backward(context, gradient):
            return gradient * context.saved_tensors[0].cos()

    own, plain = (
        network(12, 2, cell=changed(rate=lambda _, v, w, f=f: f(v))) for f in (Sine.apply, torch.sin)
    )
    assert torch.allclose(
        ht.eigenvalues(own, torch.ones(12)).real, ht.eigenvalues(plain, torch.ones(12)).real
    )
