import numpy as np
import pytest
import scipy.sparse
import torch

import hebbtorch as ht
from hebbtorch.spectra import arnoldi
from tests.guard import LiveBytes, guard
from tests.helpers import close, network, normal, scipy_states

pytestmark = pytest.mark.filterwarnings("ignore:Sparse:UserWarning")

# Excitatory cells, then fewer and stronger inhibitory ones.
WEIGHT = (normal(3, 30, 30) > 0.8) * torch.tensor([0.2] * 24 + [-0.9] * 6, dtype=torch.float64)
START = normal(30, seed=1)


@pytest.mark.parametrize(
    "given",
    [
        *(getattr(scipy.sparse, f"{kind}_array")(WEIGHT[0].numpy()) for kind in ("csr", "csc", "coo", "lil")),
        scipy.sparse.csr_matrix(WEIGHT[0].numpy()),
        *(
            lambda layout=layout: WEIGHT[0].to_sparse(layout=layout)
            for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)
        ),
        lambda: WEIGHT[0].to_sparse(1),
        lambda: torch.sparse_coo_tensor(
            WEIGHT[0].nonzero().mT.repeat(1, 2), WEIGHT[0][WEIGHT[0] != 0].repeat(2) / 2, (30, 30)
        ),
    ],
)
def test_any_sparse_matrix_runs_as_in_scipy(given):
    given = given() if callable(given) else given
    with guard():
        net = ht.SparseNetwork(given)
        run = ht.simulate(net, START, 0.03, rtol=1e-9, record="states")
    close(net.weight.to_dense(), WEIGHT[0], 0)
    close(run.states, scipy_states(WEIGHT[0], START, run.times), 1e-6)


@pytest.mark.parametrize(
    "given", [WEIGHT.to_sparse(), [scipy.sparse.csr_array(each.numpy()) for each in WEIGHT]]
)
def test_members_of_a_batch_may_differ_in_their_synapses(given):
    net, starts = ht.SparseNetwork(given), normal(4, 1, 30)
    assert (net.batch_shape, net.synapses) == ((3,), WEIGHT.count_nonzero())
    close(net.weight.to_dense(), WEIGHT, 0)
    close(*(ht.simulate(each, starts, 0.03).final for each in (net, ht.DenseNetwork(WEIGHT))))


@pytest.mark.parametrize("self_couplings", [True, False])
def test_dilution_keeps_each_connection_independently_and_scales_it(self_couplings):
    full = network(300, 6, batch=(2, 2), distribution="gaussian")
    weight = full.to_sparse(0.2, self_couplings=self_couplings, seed=1).coupling()
    kept = (weight != 0).double()
    close(weight, kept * full.coupling() / 0.2)
    close(kept.mean(), 0.2, 0.003)
    many = network(300, 1, batch=40).to_sparse(0.2, seed=1).coupling() != 0
    close(torch.stack([many.sum(axis).double().var() for axis in (-1, -2)]), 300 * 0.2 * 0.8, 2)
    close(kept.diagonal(0, -2, -1).mean(), 0.2 * self_couplings, 0.04)
    close((kept[0, 0] * kept[1, 1]).mean(), 0.04, 0.003)
    alone = network(300, 6, distribution="gaussian", dtype=torch.float32)
    close(alone.to_sparse(0.2, self_couplings=self_couplings, seed=1).coupling(), weight[0, 0], 1e-6)
    close(full.to_sparse(1).coupling(), full.coupling())


def test_building_and_running_make_nothing_of_the_size_of_j():
    with LiveBytes() as live:
        net = network(20_000, 3, dtype=torch.float32).to_sparse(0.001, seed=0).requires_grad_()
        ht.simulate(net, net.patterns[0], 0.002, method="euler").overlaps.sum().backward()
    assert live.peak < 60 * net.synapses
    assert net.values.grad.any()


@pytest.mark.parametrize("form", ["current", "rate"])
def test_derivatives_of_every_kind_equal_those_of_a_dense_network(form):
    def loss(net, start):
        return ht.simulate(net, start, 0.01, method="rk4", dt=0.005).final.square().sum()

    kept, start = WEIGHT != 0, START.clone().requires_grad_()
    found = []
    for kind, wrap in ((ht.SparseNetwork, torch.Tensor.to_sparse), (ht.DenseNetwork, torch.clone)):
        values = WEIGHT[kept].requires_grad_()
        net = kind(wrap(torch.zeros_like(WEIGHT).masked_scatter(kept, values)), form=form)
        first = torch.autograd.grad(loss(net, start), [values, start], create_graph=True)
        second = torch.autograd.grad(sum(part.square().sum() for part in first), [values, start])
        frozen = kind(wrap(WEIGHT), form=form)
        jacobians = [
            each(lambda r, net=frozen: net(0, r))(START) for each in (torch.func.jacrev, torch.func.jacfwd)
        ]
        found.append([*first, *second, *jacobians])
    for ours, dense in zip(*found, strict=True):
        close(ours, dense, 1e-8)


def test_a_state_dict_restores_a_network_with_other_synapses():
    saved, other = (network(50, 3, batch=2).to_sparse(0.3, seed=seed) for seed in (0, 1))
    assert saved.synapses != other.synapses
    other.load_state_dict(saved.state_dict())
    close(other.coupling(), saved.coupling(), 0)
    with pytest.raises(ValueError, match="do not fit"):
        other.load_state_dict(saved.state_dict() | {"columns": saved.columns + 1})


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
def test_arnoldi_finds_the_rightmost_eigenvalues(dtype, tolerance):
    net, state = network(650, 60, batch=2, dtype=dtype).to_sparse(0.05, seed=0), normal(650)
    with guard():
        found = ht.eigenvalues(net, state, k=7)
    exact = np.linalg.eigvals((net.coupling() / state.cosh() ** 2).numpy())
    close(found.real, -np.sort(-exact.real)[:, :7], tolerance)
    assert np.abs(found.numpy()[..., None] - exact[:, None]).min(-1).max() < tolerance


def test_unstable_directions_of_a_large_network_are_counted_and_failure_is_reported(monkeypatch):
    net = network(650, 30, gamma=1.2).to_sparse(0.2, seed=0)
    exact = np.linalg.eigvals(net.coupling().numpy()).real
    points = ht.find_fixed_points(net, torch.zeros(1, 650))
    assert points.unstable_directions.item() == (exact > 1).sum() > 2
    monkeypatch.setattr(arnoldi, "_RESTARTS", 1)
    with pytest.raises(ht.ConvergenceError, match="Arnoldi"):
        ht.eigenvalues(net, k=30)
    with pytest.warns(RuntimeWarning, match="undecided"):
        assert ht.find_fixed_points(net, torch.zeros(1, 650)).undecided.all()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="square"):
        ht.SparseNetwork(scipy.sparse.eye_array(3, 4))
    with pytest.raises(ValueError, match="NaN"):
        ht.SparseNetwork(scipy.sparse.eye_array(3) * np.nan)
    with pytest.raises(TypeError, match="SparseNetwork"):
        ht.DenseNetwork(scipy.sparse.eye_array(3))
    with pytest.warns(RuntimeWarning, match=r"keep=0.01 .* with none"):
        network(100, 3).to_sparse(0.01, seed=0)
    with pytest.warns(RuntimeWarning, match="100 of 100"):
        empty = network(100, 3).to_sparse(1e-9, seed=0)
    close(ht.simulate(empty, torch.ones(100), 0.01).final, np.exp(-1), 1e-4)
    huge = ht.SparseNetwork(scipy.sparse.eye_array(40_000))
    for call in (ht.eigenvalues, ht.eigenvector_overlaps):
        with pytest.raises(ValueError, match="k="):
            call(huge)
