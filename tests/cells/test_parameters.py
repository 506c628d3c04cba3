"""A cell's parameters: their gradients, their batch axes, and the short forms `activation=` and `form=`."""

import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from tests.cells.examples import Oscillator
from tests.helpers import close, dense, network, normal

START = normal(6, seed=3)
CALLS = {
    "dopri5": lambda net: ht.simulate(net, START, 0.01, rtol=1e-9).final,
    "rk4": lambda net: ht.simulate(net, START, 0.01, method="rk4", dt=0.005, checkpoint=True).overlaps,
    "noise": lambda net: ht.simulate(net, START, 0.002, method="euler", noise=0.1, seed=0).final,
    "eigenvalues": lambda net: ht.eigenvalues(net, START)[:2].real.sum(),
    "growth": lambda net: ht.transient_growth(net, [0.01], START),
    "gains": lambda net: net.gains(START),
}
CELLS = {
    "current": lambda a, b: Current(gain=a, bias=b),
    "rate": lambda a, b: Rate(timescale=a, gain=b),
    "adapting": lambda a, b: Adapting(Current(timescale=a), b, 2),
    "shared adapting": lambda a, b: Adapting(Current(gain=a), b[0], 2),
    "depressing": lambda a, b: Depressing(Filtered(Current("sigmoid"), a), b, 2),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("cell", CELLS)
def test_gradients_reach_a_parameter_by_neuron(call, cell):
    given = [(1 + normal(6, seed=seed) / 5).requires_grad_() for seed in (0, 1)]
    assert torch.autograd.gradcheck(
        lambda *both: CALLS[call](network(6, 2, cell=CELLS[cell](*both))), given, fast_mode=True
    )


def test_each_neuron_gets_its_own_gradient_where_all_values_are_equal():
    def edge(timescale):
        return ht.eigenvalues(network(6, 2, distribution="gaussian", cell=Current(timescale=timescale)))[
            0
        ].real

    assert torch.autograd.gradcheck(edge, [torch.ones(6, dtype=torch.float64, requires_grad=True)])


@pytest.mark.parametrize("hooked", [False, True])
def test_function_transforms_and_forward_mode_agree_with_autograd(hooked):
    net = network(6, 2, cell=Oscillator())
    if hooked:
        net.register_forward_hook(lambda *_: None)
    start = normal(12).requires_grad_()
    for function in (
        lambda x: ht.simulate(net, x, 0.02).final.sum(),
        lambda x: ht.eigenvalues(net, x).abs().square().sum(),
    ):
        (expected,) = torch.autograd.grad(function(start), start)
        close(torch.func.grad(function)(start.detach()), expected, 1e-9)
        close(torch.func.jvp(function, (start.detach(),), (start.detach(),))[1], expected @ start, 1e-9)


def test_parameters_are_frozen_and_only_those_that_were_passed_can_be_trained():
    net = network(cell=Adapting(Current(gain=1.0), 0.5, torch.ones(120)))
    assert not any(each.requires_grad for each in net.parameters())
    assert {name for name, _ in net.cell.named_parameters()} == {"strength", "timescale", "cell.gain"}
    assert list(network().state_dict()) == ["patterns", "rule.c", "rule.gamma", "rule.depth"]
    net.cell.requires_grad_()
    ht.simulate(net, net.patterns[0], 0.02).variance.sum().backward()
    assert all(each.grad.any() for each in net.cell.parameters())


def test_each_network_of_a_batch_can_have_its_own_parameter():
    strengths = torch.tensor([[0.2], [1.0], [3.0]], dtype=torch.float64)
    net = network(30, 3, batch=3, cell=Adapting(Current(), strengths, 4))
    calls = [
        lambda net: ht.simulate(net, normal(30), 0.05, method="rk4").final,
        lambda net: ht.eigenvalues(net, normal(30)).real,
        lambda net: ht.transient_growth(net, [0.02])[0],
        lambda net: ht.lyapunov_spectrum(net, normal(30), 0.05, transient=0, dt=0.001).exponents.sum(-1),
        lambda net: ht.find_fixed_points(net, torch.zeros(1, 30)).right_edge[0],
    ]
    alone = ht.HebbianNetwork(net.patterns[2], net.rule, cell=Adapting(Current(), 3.0, 4))
    for call in calls:
        close(call(net)[2], call(alone), 1e-3 if call is calls[3] else 1e-9)


@pytest.mark.parametrize(("form", "kind"), [("current", Current), ("rate", Rate)])
def test_activation_and_form_are_short_for_a_cell(form, kind):
    short, long = network(activation="sigmoid", form=form), network(cell=kind("sigmoid"))
    assert (long.form, long.activation, repr(long)) == (form, torch.sigmoid, repr(short))
    for call in (lambda net: ht.simulate(net, normal(120), 0.05).overlaps, ht.eigenvalues):
        close(call(long), call(short), 0)


def test_activation_and_form_can_be_set_without_touching_a_network_that_shares_the_cell():
    net = network(cell=Adapting(Current(torch.nn.PReLU().double(), gain=2), 0.5, 5))
    other = net.to_dense()
    net.activation, net.form = torch.sin, "rate"
    assert (net.activation, net.form, list(net.cell.variables)) == (torch.sin, "rate", ["rate", "adaptation"])
    assert (type(other.activation), other.form) == (torch.nn.PReLU, "current")
    close(net(0, normal(240)), network(cell=Adapting(Rate(torch.sin, gain=2), 0.5, 5))(0, normal(240)))
    net.activation = torch.nn.PReLU().double()
    assert "cell.cell.activation.weight" in net.state_dict()
    own = network(cell=Oscillator())
    assert (own.activation, own.form) == (None, None)
    with pytest.raises(ValueError, match="Oscillator has no form"):
        own.form = "rate"


def test_wrappers_of_one_kind_number_their_variables():
    cell = Filtered(Adapting(Adapting(Filtered(Current(), 1), 1, 2), 1, 20), 1, order=2)
    assert list(cell.variables) == [
        "current",
        "synapse",
        "adaptation",
        "adaptation_2",
        "synapse_2",
        "synapse_3",
    ]


def test_a_start_may_leave_variables_out():
    net = dense([[0.0, 0.0], [0.0, 0.0]], cell=Depressing(Current(), 0.1, 2))
    starts = {(1, 2, 1, 1): [1, 2], (0, 0, 1, 1): {}, (0, 0, 0.5, 0.5): {"resources": 0.5}}
    for expected, start in starts.items():
        close(ht.simulate(net, start, 1, record="states").states[0], expected)
    plain = ht.simulate(dense([[0.0, 0.0], [0.0, 0.0]]), [1, 2], 1)
    close(ht.simulate(net, plain, 1, record="resources")["resources"][0], 1)
