"""Eigenvectors, the linear response and Lyapunov vectors, against the Jacobian that autograd writes out."""

import math

import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Rate
from hebbtorch.spectra.jacobian import Jacobian
from tests.guard import guard
from tests.helpers import close, normal

RULE, OPTIONS = ht.DeepHebbianRule(0.2, 0.5), {"seed": 0, "tau": 0.5, "dtype": torch.float64}


def hebbian(cell=None, neurons=40, **options):
    return ht.HebbianNetwork.random(RULE, neurons, num_patterns=4, cell=cell, **OPTIONS | options)


def hooked():
    net = hebbian()
    net.register_forward_hook(lambda _, given, change: change - 0.3 * given[1].roll(1, -1))
    return net


NETWORKS = {
    "low rank": hebbian,
    "rate form": lambda: hebbian(Rate("sigmoid")),
    "adapting": lambda: hebbian(Adapting(Current(), 0.5, 3)),
    "depressing": lambda: hebbian(Depressing(Current("sigmoid"), 0.5, 3)),
    "repeated patterns": lambda: ht.HebbianNetwork(hebbian().patterns[[0, 1, 0, 1]], RULE, tau=0.5),
    "dense": lambda: hebbian().to_dense(disorder=0.3, seed=0),
    "sparse": lambda: hebbian(neurons=700).to_sparse(0.1, seed=0),
    "hooked": hooked,
}


def matrix_of(net, state, input=None):
    return net.tau * torch.autograd.functional.jacobian(
        lambda x: net(0, x, input=input), state, vectorize=False
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_eigenvectors_and_the_response_at_a_fixed_point(name):
    net = NETWORKS[name]()
    drive, direction = normal(2, net.neurons, seed=1)
    state = ht.find_fixed_points(net, 0 * drive[None], input=drive).states[0]
    matrix, identity = matrix_of(net, state, drive) + 0j, torch.eye(net.state_size)
    for k in (2, 11):
        with guard():
            values, vectors = ht.eigenvectors(net, state, k=k, input=drive)
        close(values.real, ht.eigenvalues(net, state, k=k, input=drive).real, 1e-7)
        close(vectors @ (matrix + identity).T, values[:, None] * vectors, 1e-7)
        close(vectors.norm(dim=-1), [1.0] * k, 1e-12)
        assert torch.linalg.matrix_rank(vectors, 1e-6) == k

    jvp, frequencies = torch.autograd.functional.jvp, [0, 0.3, -2]
    forcing = net.tau * jvp(lambda given: net(0, state, input=given), drive, direction)[1] + 0j
    shifts = [
        torch.linalg.solve(2j * math.pi * f * net.tau * identity.double() - matrix, forcing)
        for f in frequencies
    ]
    expected = torch.stack(shifts) @ (torch.autograd.functional.jacobian(net.rates, state).T + 0j)
    with guard():
        response = ht.linear_response(net, state, frequencies, direction, input=drive)
    close(response, expected, 1e-8)


def test_the_response_is_what_a_driven_run_shows():
    net, direction = hebbian(Adapting(Current(), 1, 3), batch=2), normal(40)
    run = ht.simulate(
        net, {}, 40, input=lambda t: 1e-4 * direction * torch.cos(2 * math.pi * 0.2 * t), record="rates"
    )
    with torch.inference_mode():
        response = ht.linear_response(net, None, [0.2], direction.clone())
    close(
        run.rates[-3:] / 1e-4,
        (response * torch.exp(2j * math.pi * 0.2 * run.times[-3:, None, None])).real,
        1e-3,
    )
    with pytest.warns(RuntimeWarning, match="no fixed point"):
        ht.linear_response(net, direction, [0.2], 1.0)


@pytest.mark.parametrize(
    ("name", "transient"), [("low rank", 150), ("rate form", 150), ("adapting", 600), ("hooked", 50)]
)
def test_lyapunov_vectors_at_a_fixed_point_span_the_leading_eigenvectors(name, transient):
    net = NETWORKS[name]()
    found = ht.lyapunov_spectrum(net, {}, 10, transient=transient, k=3, dt=0.25, vectors=True, seed=0)
    close(found.vectors @ found.vectors.T, torch.eye(3).double(), 1e-9)
    leading = ht.eigenvectors(net, found.final, k=1)[1].real
    close((found.vectors @ leading[0]).norm(), leading.norm(), 1e-3)
    assert ht.lyapunov_spectrum(net, {}, 1, transient=0, k=1).vectors is None


def test_large_networks_are_never_written_out(monkeypatch):
    matrix = Jacobian.matrix
    monkeypatch.setattr(
        Jacobian, "matrix", lambda self, *shift: matrix(self, *shift) if self.width < 100 else 1 / 0
    )
    net = ht.HebbianNetwork.random(RULE, 200_000, num_patterns=5, seed=0)
    assert ht.eigenvectors(net, k=7)[1].shape == (7, 200_000)
    response = ht.linear_response(net, None, [0.0], net.patterns[0])
    close(net.patterns[0] @ response[0].real / 200_000, 1 / 0.8 / (1 - (0.5 / 0.8) ** 5), 0.02)
