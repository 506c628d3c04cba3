"""Every kind of coupling against its dense matrix, which NumPy builds from the same numbers."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells.activations import nonlinearity
from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.compiled import CompiledFactors, CompiledSynapses, compile_factors
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.low_rank import LowRankCoupling
from hebbtorch.couplings.sparse import SparseCoupling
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
    assert not compiled or synapses._sliced is not None
    return Case(SparseCoupling(synapses, weight.shape), weight, None, dtype)


KINDS = {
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
BATCHES = [
    ((), ()),
    ((), (5,)),
    ((3,), (3,)),
    ((3,), (2, 3)),
    ((2, 1), (2, 4)),
    ((3,), ()),
]  # networks, states

pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.parametrize(("nets", "states"), BATCHES)]


@pytest.fixture
def case(kind, nets, monkeypatch):
    monkeypatch.setattr("hebbtorch.couplings.compiled._REPAYS_A_CALL", 0)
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


@pytest.mark.parametrize("offset", [False, True])
def test_a_span_responds_to_cued_coordinates_as_j_does_to_currents(case, states, offset):
    factors = case.coupling.factors
    if factors is None:
        assert case.coupling.width == N
        return
    batch = gains_for(case, states).shape[:-1]
    y, cue, drive = normal(*batch, P + 3, seed=6) / 3, normal(*batch, N, seed=7), normal(N, seed=8)
    currents = apply(case.post.mT, y[..., :P]) + y[..., P : P + 1] * cue + offset * drive
    with guard():
        cued = factors.reduced_state(
            nonlinearity(torch.tanh), cue.to(case.dtype), drive.to(case.dtype) if offset else None
        )
        overlaps, gains = cued.linearize(y.to(case.dtype))
        assert torch.equal(overlaps, cued.overlaps(y.to(case.dtype)))
    case.check(cued.currents(y.to(case.dtype)), currents)
    case.check(gains, currents.cosh() ** -2)
    case.check(factors.expand(factors.mix(overlaps)), apply(case.weight, currents.tanh()))
