"""Choose the cheapest form of J for a workload: factors, synapses, compiled kernels or a dense matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from hebbtorch import _memory
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.factors import LowRankFactors, product_cost
from hebbtorch.couplings.low_rank import LowRankCoupling
from hebbtorch.couplings.separated import SeparatedCoupling
from hebbtorch.couplings.sparse import SparseCoupling
from hebbtorch.couplings.sum import SumCoupling
from hebbtorch.couplings.wiring import Synapses

_KRYLOV = Workload(evaluations=500)  # what Arnoldi's method usually takes
_MAX_DIRECT = 600  # neurons; up to here, decomposing a sparse J is quicker than iterating on it


def cheapest(
    factors: LowRankFactors,
    work: Workload,
    background: Coupling | None = None,
    separation: Callable[[Tensor], Tensor] | None = None,
) -> Coupling:
    """Return the cheapest coupling for a J with these `factors`.

    The choice depends on the sizes alone, and never on what is compiled already, so that runs are repeatable.
    """
    n, p = factors.neurons, factors.count
    if separation is not None:
        # In the patterns' coordinates each Jacobian costs as much as P products, which only many vectors repay.
        in_neurons = p >= n or not (work.reduced or p <= 16 * max(work.vectors, 4))
        return SeparatedCoupling(_on_kernels(factors, work), separation, background, in_neurons=in_neurons)
    if background is not None:
        return SumCoupling(LowRankCoupling(_on_kernels(factors, work)), background)
    # With P ≥ N the patterns can be linearly dependent, so coefficients on them cannot serve as coordinates.
    if (work.reduced or work.vectors) and p >= n:
        return DenseCoupling(factors.matrix())
    factors = _on_kernels(factors, work)
    if work.reduced or not _writing_out_pays(factors, work):
        return LowRankCoupling(factors)
    return DenseCoupling(factors.matrix())


def _on_kernels(factors: LowRankFactors, work: Workload) -> LowRankFactors:
    """Return the factors with compiled products if that pays, and otherwise unchanged."""
    if work.differentiable or not LowRankCoupling(factors).repays_compiling(work):
        return factors
    from hebbtorch.couplings.compiled import compile_factors  # it loads LLVM

    return compile_factors(factors)


def cheapest_sparse(synapses: Synapses, shape: torch.Size, work: Workload) -> Coupling:
    """Return the cheapest coupling for a sparse J of that `shape`, (*nets, N, N)."""
    if work.reduced and shape[-1] <= _MAX_DIRECT:
        return DenseCoupling(SparseCoupling(synapses, shape).matrix())
    may_compile = work.reduced or not work.differentiable
    if may_compile and SparseCoupling(synapses, shape).repays_compiling(_KRYLOV if work.reduced else work):
        from hebbtorch.couplings.compiled import CompiledSynapses

        synapses = CompiledSynapses(synapses.wiring, synapses.values, shape[-1])
    return SparseCoupling(synapses, shape)


def _writing_out_pays(factors: LowRankFactors, work: Workload) -> bool:
    """Whether a dense J fits in memory, and saves more multiplications than building it costs."""
    n = factors.neurons
    p = factors.count
    tangents = min(work.vectors, factors.count)
    dense = n * n * product_cost(work.states * (1 + work.vectors))
    factored = 2 * n * p * factors.cost(work.states * (1 + tangents))
    if tangents:  # many tangent vectors go through the reduced matrix
        factored = min(factored, 2 * n * p * factors.cost(work.states) + work.states * p * p * (n + tangents))
    saved = work.evaluations * (factored - dense)
    return saved > n * n * p and _memory.fits((*factors.nets, n, n), factors.post, 2 + 3 * p / n)
