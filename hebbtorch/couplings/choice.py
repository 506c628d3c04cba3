"""The one place that chooses between the factors of J, their kernels, and J written out."""

from hebbtorch import _memory
from hebbtorch.couplings.base import Coupling, Work
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.low_rank import LowRankCoupling
from hebbtorch.couplings.span import Span, product_cost

_REPAYS_LOADING = 2**32  # multiplications; below this a run is over in a fraction of a second anyway


def cheapest(span: Span, work: Work) -> Coupling:
    """The choice depends on the sizes alone, and never on what is compiled already, so that runs repeat."""
    n, p = span.neurons, span.count
    if (work.reduced or work.vectors) and p >= n:  # the loads are then no coordinates: some stand for nothing
        return DenseCoupling(span.matrix())
    vectors = work.states * (1 + (p if work.reduced else min(work.vectors, p)))
    if not work.plain and work.evaluations * span.post.numel() * span.cost(vectors) >= _REPAYS_LOADING:
        from hebbtorch.couplings.compiled import compile_span  # it loads LLVM

        span = compile_span(span)
    if work.reduced or not _writing_out_pays(span, work):
        return LowRankCoupling(span)
    return DenseCoupling(span.matrix())


def _writing_out_pays(span: Span, work: Work) -> bool:
    n, p, few = span.neurons, span.count, min(work.vectors, span.count)
    dense = n * n * product_cost(work.states * (1 + work.vectors))
    factored = 2 * n * p * span.cost(work.states * (1 + few))
    if few:  # many tangent vectors go through the reduced matrix
        factored = min(factored, 2 * n * p * span.cost(work.states) + work.states * p * p * (n + few))
    saved = work.evaluations * (factored - dense)
    return saved > n * n * p and _memory.fits((*span.nets, n, n), span.post, 2 + 3 * p / n)
