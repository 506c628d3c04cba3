"""A network whose `forward` or `rates` is overridden, hooked or pruned is followed by every call."""

import copy
import math

import numpy as np
import pytest
import scipy
import torch
from torch.nn.utils import prune

import hebbtorch as ht
from tests.cells.examples import numerical_jacobian
from tests.guard import guard
from tests.helpers import close, dense, network, normal, same_set

N = 20
BASE = network(N, 3, gamma=0.8, tau=0.5, distribution="gaussian")
WEIGHT, START, DRIVE = BASE.coupling().numpy(), normal(N).numpy(), normal(N, seed=1).numpy()


def inhibited(r):
    return WEIGHT @ np.tanh(r) - r - 2 * np.tanh(r).mean()


def normalised(r):
    return np.tanh(r) / (1 + (np.tanh(r) ** 2).mean(-1, keepdims=True))


class Inhibited(ht.HebbianNetwork):
    def forward(self, t, state, input=None):
        return (
            super().forward(t, state, input=input) - 2 * self.rates(state).mean(-1, keepdim=True) / self.tau
        )


class Normalised(ht.HebbianNetwork):
    def rates(self, state):
        rates = super().rates(state)
        return rates / (1 + rates.square().mean(-1, keepdim=True))


def subclass(kind):
    return kind(BASE.patterns.detach(), BASE.rule, tau=0.5)


def hooked():
    net = BASE.to_sparse(1)
    net.register_forward_hook(lambda _, given, change: change - 4 * given[1].tanh().mean(-1, keepdim=True))
    return net


def hooked_cell():
    net = subclass(ht.HebbianNetwork)
    net.cell.register_forward_hook(
        lambda _, given, change: change - 2 * given[1].tanh().mean(-1, keepdim=True)
    )
    return net


def replaced():
    net = subclass(ht.HebbianNetwork).to_dense()
    net.forward = subclass(Inhibited).forward
    return net


def pruned():
    """Its weights are loaded after the pruning, and no call has refreshed them."""
    net = ht.DenseNetwork(torch.ones(N, N, dtype=torch.float64), tau=0.5, patterns=BASE.patterns)
    prune.identity(net, "weight")
    net.load_state_dict(
        net.state_dict() | {"weight_orig": BASE.coupling(), "weight_mask": torch.ones(N, N).tril()}
    )
    return net


def pruned_rule():
    net = ht.HebbianNetwork(BASE.patterns.detach(), torch.zeros(3, 3), tau=0.5)
    prune.identity(net.rule, "weight")
    net.rule.weight_orig.copy_(BASE.rule.matrix(3))
    return net


CASES = {  # the network, τ dr/dt, and the rates
    "forward": (lambda: subclass(Inhibited), inhibited, np.tanh),
    "hook": (hooked, inhibited, np.tanh),
    "hook on the cell": (hooked_cell, inhibited, np.tanh),
    "replaced method": (replaced, inhibited, np.tanh),
    "rates": (lambda: subclass(Normalised), lambda r: WEIGHT @ normalised(r) - r, normalised),
    "pruned": (pruned, lambda r: np.tril(WEIGHT) @ np.tanh(r) - r, np.tanh),
    "pruned rule": (pruned_rule, lambda r: WEIGHT @ np.tanh(r) - r, np.tanh),
}


@pytest.mark.parametrize("name", CASES)
def test_every_call_follows_the_network(name):
    make, equation, rates = CASES[name]
    nets = [make() for _ in range(6)]  # each call must see to a pruned one for itself
    with guard():
        run = ht.simulate(nets[0], START, 2, input=DRIVE, rtol=1e-9)
        values, (_, overlaps) = ht.eigenvalues(nets[1], START), ht.eigenvector_overlaps(nets[2], START)
        growth = ht.transient_growth(nets[3], [0.5], START)
        points = ht.find_fixed_points(nets[4], DRIVE[None], input=DRIVE)
        top = ht.lyapunov_spectrum(
            nets[5], points.states[0], 10, transient=10, k=2, dt=0.25, input=DRIVE, seed=0
        )
    states = scipy.integrate.solve_ivp(
        lambda _, r: 2 * (equation(r) + DRIVE), (0, 2), START, "DOP853", run.times, rtol=1e-11, atol=1e-13
    ).y.T
    close(run.final, states[-1], 1e-7)
    close(run.overlaps, rates(states) @ BASE.patterns.numpy().T / N, 1e-7)
    jacobian = numerical_jacobian(equation, START)
    exact, left, right = scipy.linalg.eig(jacobian + np.eye(N), left=True)
    same_set(values, exact, 1e-6)
    close(
        overlaps[0] * abs(left[:, exact.real.argmax()].conj() @ right[:, exact.real.argmax()]) ** 2, 1, 1e-6
    )
    close(growth, [np.linalg.norm(scipy.linalg.expm(jacobian), 2)])
    point = points.states[0].numpy()
    edge = np.linalg.eigvals(numerical_jacobian(equation, point)).real.max()
    assert np.abs(equation(point) + DRIVE).max() < 1e-9
    close(points.right_edge, [edge + 1], 1e-8)
    close(top.exponents[0] / 2, edge, 0.03)


def test_forward_gets_the_time_and_an_input_needs_its_argument():
    class Driven(ht.DenseNetwork):
        def forward(self, t, state):
            return super().forward(t, state) + t.cos() / self.tau

    net = Driven(torch.zeros(1, 1, dtype=torch.float64), tau=0.5)
    exact = (math.cos(3) + 0.5 * math.sin(3) - math.exp(-6)) / 1.25
    close(ht.simulate(net, ht.simulate(net, [0.0], 1, rtol=1e-8), 2, rtol=1e-8).final, [exact], 1e-7)
    for call in (
        lambda: ht.simulate(net, [0.0], 1, input=1.0),
        lambda: ht.eigenvalues(net, [0.0], input=1.0),
    ):
        with pytest.raises(TypeError, match=r"Driven\.forward has no argument input"):
            call()


def test_a_forward_for_one_state_at_a_time_can_be_run_and_linearised():
    class Own(ht.DenseNetwork):
        def forward(self, t, state):
            return self.weight @ state.sin() - state

    net = Own(torch.from_numpy(WEIGHT), tau=1)
    plain = ht.DenseNetwork(WEIGHT, tau=1, activation=torch.sin)
    for call in (
        lambda net: ht.simulate(net, START, 2, method="rk4").final,
        lambda net: ht.eigenvalues(net, START).real,
        lambda net: (
            ht.lyapunov_spectrum(net, START, 1, transient=0, k=3, dt=0.1, qr_every=0.5, seed=0).exponents
        ),
    ):
        close(call(net), call(plain), 1e-7)


def test_a_backward_pass_that_cannot_be_differentiated_is_refused():
    class Tanh(torch.autograd.Function):
        @staticmethod
        def forward(context, r):
            context.gains = 1 / np.cosh(r.detach().numpy()) ** 2
            return r.tanh()

        @staticmethod
        def backward(context, gradient):
            return torch.from_numpy(gradient.detach().numpy() * context.gains)

    net = ht.DenseNetwork(WEIGHT, tau=1)
    net.register_forward_hook(lambda _, given, change: change - Tanh.apply(given[1]))
    with pytest.raises(ValueError, match="backward pass"):
        ht.lyapunov_spectrum(net, START, 1, k=1)


def test_a_kink_in_forward_leaves_a_fixed_point_on_it_undecided():
    net = dense([[0.0]])
    net.register_forward_hook(lambda _, given, change: change + 2 * given[1].relu())
    assert ht.find_fixed_points(net, [[-0.5]]).undecided.all()
    assert ht.find_fixed_points(net, [[-0.5]], input=-1.0).unstable_directions == 0


@pytest.mark.parametrize("name", ["patterns", "input_weight"])
def test_a_pruned_layer_trains_and_keeps_its_zeros(name):
    layer = ht.nn.HebbianRNN(2, 8, 3, seed=0)
    owner = layer.network if name == "patterns" else layer
    prune.random_unstructured(owner, name, 0.5)
    optimizer, losses = torch.optim.SGD(layer.parameters(), 0.1), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(layer(torch.ones(4, 2))[0].square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[2] < losses[1] < losses[0]
    assert (getattr(owner, name) == 0).float().mean() == 0.5


def test_the_layer_follows_a_hook_on_its_network():
    layer = ht.nn.HebbianRNN(2, 8, 3, seed=0)
    layer.network.register_forward_hook(lambda _, given, change: torch.ones_like(change))
    close(layer(torch.ones(4, 2))[1], 4)


def test_writing_out_a_followed_network_says_what_is_left_behind():
    with pytest.warns(RuntimeWarning, match="not its own methods or hooks") as caught:
        subclass(Inhibited).to_dense()
    assert caught[0].filename == __file__


def test_a_hook_that_changes_nothing_leaves_the_eigenvalues_of_j():
    net = network(20, 3, activation="relu")
    expected = ht.eigenvalues(net, reduced=True)
    net.register_forward_hook(lambda *_: None)
    close(ht.eigenvalues(net, reduced=True), expected, 0)
    close(ht.eigenvalues(subclass(Inhibited)), ht.eigenvalues(subclass(Inhibited), np.zeros(N)), 0)


def test_own_overlaps_are_recorded_and_own_gains_give_the_spectrum():
    class Own(ht.HebbianNetwork):
        def overlaps(self, state):
            return 2 * super().overlaps(state)

        def gains(self, state, *, input=None):
            return 3 * super().gains(state, input=input)

    close(
        ht.simulate(subclass(Own), START, 1).overlaps,
        2 * ht.simulate(BASE, START, 1, record=["overlaps", "states"]).overlaps,
    )
    close(ht.eigenvalues(subclass(Own), START).real, 3 * ht.eigenvalues(BASE, START).real)


def test_a_forward_that_mixes_the_members_of_a_batch_has_no_jacobian():
    net = subclass(ht.HebbianNetwork)
    net.register_forward_hook(lambda _, given, change: change - given[1].mean())
    with pytest.raises(ValueError, match="mixes the members of a batch"):
        ht.eigenvalues(net, normal(3, N))


def test_a_shallow_copy_takes_another_activation_alone_even_one_by_neuron():
    twin = copy.copy(BASE)
    twin.activation = lambda r: torch.where(r > 0, r * torch.from_numpy(DRIVE), 0)
    assert BASE.activation is torch.tanh
    close(twin.gains(START), DRIVE * (START > 0))
    assert ht.lyapunov_spectrum(twin, START, 0.1, transient=0, k=1).ok
