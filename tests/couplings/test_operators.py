"""Every kind of coupling against its dense matrix, which NumPy builds from the same numbers."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.compiled import CompiledFactors, CompiledSynapses, compile_factors
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.low_rank import LowRankCoupling
from hebbtorch.couplings.products import grouped
from hebbtorch.couplings.sparse import SparseCoupling
from hebbtorch.couplings.sum import SumCoupling
from hebbtorch.couplings.wiring import Synapses, Wiring
from tests.guard import guard
from tests.helpers import close, normal

N, P = 263, 7


class Case(NamedTuple):
    coupling: Coupling
    weight: torch.Tensor  # float64
    post: torch.Tensor | None  # the basis of its tangent vectors, where that is not the neurons
    dtype: torch.dtype

    def check(self, actual, expected):
        close(actual.double(), expected, 1e-10 if self.dtype == torch.float64 else 2e-5)


def factored(nets, *, signs=False, two_sided=False, compiled=False, written_out=False):
    dtype = torch.float32 if compiled else torch.float64
    post = normal(*nets, P, N, seed=1).sign() if signs else normal(*nets, P, N, seed=1).float().double()
    pre, mixing = post + 0.3 * normal(*nets, P, N, seed=2) if two_sided else post, normal(P, P, seed=3) / 4
    pre = normal(*nets, P, N, seed=2).sign() if two_sided == "signs" else pre.float().double()
    weight = torch.from_numpy(np.einsum("...ai,ab,...bj->...ij", post, mixing, pre, optimize=True) / N)
    own = post.to(dtype)
    factors = LowRankFactors(own, pre.to(dtype) if two_sided else own, lambda m: m @ mixing.to(dtype).mT)
    if written_out:
        return Case(DenseCoupling(factors.matrix()), weight, None, dtype)
    if compiled:
        factors = compile_factors(factors)
        assert isinstance(factors, CompiledFactors)
    return Case(LowRankCoupling(factors), weight, post, dtype)


def sparse(nets, *, compiled=False):
    """Rows of very different lengths, some of them empty."""
    dtype = torch.float32 if compiled else torch.float64
    kept = normal(*nets, N, N, seed=2).sigmoid() < torch.arange(N, device="cpu")[:, None] % 17 / 40
    weight = (normal(*nets, N, N, seed=1) * kept / 12).float().double()
    net = ht.SparseNetwork(weight.to(dtype).to_sparse())
    wiring = Wiring(net.starts, net.columns)
    synapses = CompiledSynapses(wiring, net.values, N) if compiled else Synapses(wiring, net.values)
    assert not compiled or synapses._operator is not None
    return Case(SparseCoupling(synapses, weight.shape), weight, None, dtype)


def on_background(nets):
    low_rank, background = factored(nets, two_sided=True), sparse(())
    return Case(
        SumCoupling(low_rank.coupling, background.coupling),
        low_rank.weight + background.weight,
        None,
        torch.float64,
    )


KINDS = {
    "sum": on_background,
    "sparse": sparse,
    "compiled sparse": lambda nets: sparse(nets, compiled=True),
    "compiled two factors": lambda nets: factored(nets, signs=True, two_sided=True, compiled=True),
    "compiled two signs": lambda nets: factored(nets, signs=True, two_sided="signs", compiled=True),
    "dense": lambda nets: factored(nets, written_out=True, two_sided=True),
    "low rank": factored,
    "two factors": lambda nets: factored(nets, two_sided=True),
    "compiled signs": lambda nets: factored(nets, signs=True, compiled=True),
    "compiled floats": lambda nets: factored(nets, compiled=True),
}
BATCHES = [  # the batch shapes of the networks and of the states
    ((), ()),
    ((), (5,)),
    ((3,), (3,)),
    ((3,), (2, 3)),
    ((2, 1), (2, 4)),
    ((3,), ()),
]

pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.parametrize(("nets", "states"), BATCHES)]


@pytest.fixture
def case(kind, nets, monkeypatch):
    monkeypatch.setattr("hebbtorch.couplings.compiled._REPAYS_A_CALL", 0)
    monkeypatch.setattr("hebbtorch.kernels.packed._MIN_SIGNS", 0)
    with guard():
        return KINDS[kind](nets)


def gains_for(case, states):
    return (
        normal(*states, N, seed=4)
        .sigmoid()
        .expand(*torch.broadcast_shapes(states, case.weight.shape[:-2]), N)
    )


def apply(matrix, vectors):
    return (matrix @ vectors[..., None])[..., 0]


def test_it_applies_j(case, states):
    rates = normal(*states, N)
    with guard():
        found = case.coupling(rates.to(case.dtype))
    case.check(found, apply(case.weight, rates))


@pytest.mark.parametrize("k", [1, 2, 13])
def test_it_pushes_tangent_vectors_through_the_jacobian(case, states, k):
    gains = gains_for(case, states)
    vectors = normal(*gains.shape[:-1], k, case.coupling.width)
    with guard():
        pushed = case.coupling.jvp(vectors.to(case.dtype), gains.to(case.dtype)).double()
    if case.post is not None:
        vectors, pushed = vectors @ case.post, pushed @ case.post
    case.check(pushed, vectors @ (case.weight * gains[..., None, :]).mT)


def test_the_reduced_matrix_has_the_nonzero_eigenvalues(case, states):
    gains = gains_for(case, states)
    for given, jacobian in ((None, case.weight), (gains.to(case.dtype), case.weight * gains[..., None, :])):
        with guard():
            reduced = case.coupling.reduced(given)
        assert reduced.shape == (*jacobian.shape[:-2], case.coupling.width, case.coupling.width)
        spectra = [np.linalg.eigvals(each.reshape(-1, *each.shape[-2:])[-1]) for each in (reduced, jacobian)]
        largest = spectra[1][np.argsort(-np.abs(spectra[1]))[:P]]
        assert np.abs(largest[:, None] - spectra[0]).min(1).max() < 1e-5


def test_it_solves_the_shifted_system(case, states):
    gains = gains_for(case, states)
    b = normal(*gains.shape, seed=5)
    with guard():
        found = case.coupling.solve(gains.to(case.dtype), b.to(case.dtype))
    shifted = np.eye(N) - (case.weight * gains[..., None, :]).numpy()
    case.check(found, np.linalg.solve(shifted, b[..., None])[..., 0])


def test_its_transpose_applies_j_transposed(case, states):
    rates = normal(*states, N)
    with guard():
        found = case.coupling.transposed()(rates.to(case.dtype))
    case.check(found, apply(case.weight.mT, rates))


def test_its_norm_is_near_the_largest_singular_value(case, states):
    ratio = case.coupling.norm() / torch.linalg.matrix_norm(case.weight, 2)
    assert ((ratio > 0.75) & (ratio < 1.3)).all()


def test_gradients_are_those_of_autograd(case, states):
    tensors = [each.detach().clone().requires_grad_() for each in case.coupling.tensors()]
    coupling, nets = case.coupling.with_tensors(tensors), case.coupling.nets
    left, right = normal(2, *gains_for(case, states).shape, seed=6).to(case.dtype)
    case.check(coupling(right).detach(), apply(case.weight, right.double()))
    factors = getattr(coupling, "parts", [coupling])[0].factors
    overlaps = (
        [left[..., :0]] * 2
        if factors is None
        else [factors.transposed().project(left), factors.project(right)]
    )
    found = coupling.gradients(*grouped(nets, left, right, *overlaps))
    for actual, expected in zip(
        found, torch.autograd.grad((left * coupling(right)).sum(), tensors), strict=True
    ):
        close(actual, expected, 1e-4 * float(expected.abs().max()))
