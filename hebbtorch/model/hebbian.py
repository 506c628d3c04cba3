"""Networks whose coupling J = post(ξ)ᵀ X pre(ξ)/N stores sequences of patterns."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch import _checks, _memory, _seeding
from hebbtorch._checks import ArrayLike, Device
from hebbtorch.couplings.base import Coupling, Work
from hebbtorch.couplings.choice import cheapest
from hebbtorch.couplings.span import Span
from hebbtorch.model.activations import Activation, resolve
from hebbtorch.model.dilution import diluted_matrix, diluted_synapses
from hebbtorch.model.network import DenseNetwork, Network
from hebbtorch.model.readout import mapped
from hebbtorch.model.rules import MatrixRule, Rule, shift_and_add
from hebbtorch.model.sparse import SparseNetwork
from hebbtorch.model.state import hold

_DISTRIBUTIONS = {"rademacher": _seeding.rademacher, "gaussian": _seeding.gaussian}
_SMALL_RULE = 256  # up to this many patterns, one product with X beats a shift for each lag


class HebbianNetwork(Network):
    """Networks that store `patterns`, of shape (*batch, P, N), by `rule`.

    `rule` is a `DeepHebbianRule`, a `LagRule` or any P × P matrix X. A rule object is shared, not copied.
    The patterns split into `sequences` consecutive sequences of equal length. With `cyclic=False`
    the last pattern of a sequence does not lead back to its first.

    `post` and `pre` are elementwise functions of the patterns, for nonlinear learning rules. `decorrelate` replaces
    pre(ξ) by its dual basis, so that pre(ξ) ξᵀ/N = 1: the projection rule, for patterns that resemble each other.
    """

    patterns: Tensor
    rule: Rule | MatrixRule

    def __init__(
        self,
        patterns: ArrayLike,
        rule: Rule | ArrayLike,
        *,
        tau: float = 0.01,
        activation: str | Activation = "tanh",
        sequences: int = 1,
        cyclic: bool = True,
        post: str | Activation | None = None,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        form: str = "current",
    ) -> None:
        patterns = _checks.tensor("patterns", patterns)
        if patterns.ndim < 2 or patterns.numel() == 0:
            raise ValueError(f"patterns has shape {tuple(patterns.shape)}. Pass (*batch, P, N), a row each.")
        super().__init__(tau, activation, patterns, form, pre, decorrelate)
        hold(self, "patterns", patterns)
        self.post = None if post is None else resolve(post, patterns, "post")
        if self.post is not None:
            _checks.tensor("post(patterns)", mapped(self.post, patterns.detach()))
        self._check_readout()
        self.sequences = _checks.integer("sequences", sequences)
        self.cyclic = bool(cyclic)
        if self.num_patterns % self.sequences:
            raise ValueError(
                f"sequences={sequences} does not divide {self.num_patterns} patterns evenly. Choose a divisor."
            )
        self.rule = rule if isinstance(rule, Rule | MatrixRule) else self._own_matrix(rule)

    def _own_matrix(self, value: ArrayLike) -> MatrixRule:
        matrix, size = _checks.tensor("rule", value, dtype=self.dtype, device=self.device), self.num_patterns
        if matrix.shape != (size, size):
            raise ValueError(
                f"rule has shape {tuple(matrix.shape)}. Pass a rule or a ({size}, {size}) matrix."
            )
        if self.sequences != 1 or not self.cyclic:
            raise ValueError(
                "sequences and cyclic shape a rule's matrix. Leave them out when you pass your own."
            )
        return MatrixRule(value if isinstance(value, nn.Parameter) else matrix)  # a parameter is cast at use

    @classmethod
    def random(
        cls,
        rule: Rule | ArrayLike,
        neurons: int,
        alpha: float | None = None,
        *,
        num_patterns: int | None = None,
        batch: int | Sequence[int] | None = None,
        seed: int | None = None,
        distribution: str = "rademacher",
        dtype: torch.dtype | None = None,
        device: Device = None,
        tau: float = 0.01,
        activation: str | Activation = "tanh",
        sequences: int = 1,
        cyclic: bool = True,
        post: str | Activation | None = None,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        form: str = "current",
    ) -> Self:
        """Networks with `num_patterns`, or round(`alpha` · `neurons`), random patterns each.

        Entries are ±1 (`"rademacher"`) or standard normal (`"gaussian"`). For a given seed, member k
        is the same network whatever the batch size, dtype or device.
        """
        neurons = _checks.integer("neurons", neurons)
        shape = (count_patterns(neurons, alpha, num_patterns), neurons)
        sizes = () if batch is None else batch if isinstance(batch, Sequence) else (batch,)
        members = [_checks.integer("batch", size) for size in sizes]
        draw = _DISTRIBUTIONS[_checks.choice("distribution", distribution, _DISTRIBUTIONS)]
        like = _checks.template(dtype, device)
        _memory.require("Patterns", (*members, *shape), like, "Lower neurons, alpha or batch.")
        patterns = _seeding.sample(draw, seed, "patterns", members, shape, like)
        return cls(
            nn.Parameter(patterns, requires_grad=False),
            rule,
            tau=tau,
            activation=activation,
            sequences=sequences,
            cyclic=cyclic,
            post=post,
            pre=pre,
            decorrelate=decorrelate,
            form=form,
        )

    @property
    def _storage(self) -> Tensor:
        return self.patterns

    @property
    def num_patterns(self) -> int:
        return self.patterns.shape[-2]

    @property
    def alpha(self) -> float:
        """The load P/N."""
        return self.num_patterns / self.neurons

    def _mixer(self, *, reused: bool) -> Callable[[Tensor], Tensor]:
        """The map m ↦ Xm along the last axis, for the rule as it is now."""
        if isinstance(self.rule, MatrixRule):
            matrix = self.rule.weight.to(self.patterns)
            return lambda m: m @ matrix.mT
        lags, exact = self.rule.terms()
        weights = exact.to(self.patterns)

        def mix(m: Tensor) -> Tensor:
            by_sequence = m.unflatten(-1, (self.sequences, -1))
            return shift_and_add(by_sequence, lags, weights, cyclic=self.cyclic).flatten(-2)

        if reused and self.num_patterns <= _SMALL_RULE:
            transposed = mix(torch.eye(self.num_patterns, dtype=self.dtype, device=self.device))
            return lambda m: m @ transposed
        return mix

    def _span(self, *, reused: bool = False) -> Span:
        pre = self.readout().basis
        post = pre if self.post is self.pre and not self.decorrelate else mapped(self.post, self.patterns)
        return Span(post, pre, self._mixer(reused=reused), dual=self.decorrelate and self.post is None)

    def operator(self, work: Work) -> Coupling:
        return cheapest(self._span(reused=work.evaluations > 1), work)

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        return self._span().matrix()

    def to_dense(
        self,
        *,
        keep: float = 1.0,
        self_couplings: bool = True,
        disorder: float = 0.0,
        seed: int | None = None,
    ) -> DenseNetwork:
        """The same networks with J written out.

        Each connection survives with probability `keep` and is scaled by 1/`keep`, so J keeps its mean. Then each
        entry gets an independent Gaussian of variance `disorder`²/N.
        """
        return DenseNetwork(
            diluted_matrix(self._span(), keep, self_couplings, disorder, seed), **self._inherited()
        )

    def to_sparse(
        self, keep: float, *, self_couplings: bool = True, seed: int | None = None
    ) -> SparseNetwork:
        """Diluted as by `to_dense`, in the time and memory of the synapses that survive. A seed picks others than there."""
        return SparseNetwork(diluted_synapses(self._span(), keep, self_couplings, seed), **self._inherited())

    def _inherited(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("patterns", "tau", "activation", "form", "pre", "decorrelate")
        }


def count_patterns(neurons: int, alpha: float | None, num_patterns: int | None) -> int:
    """P, from whichever of `alpha` and `num_patterns` is given."""
    if (alpha is None) == (num_patterns is None):
        raise ValueError(f"Got alpha={alpha} and num_patterns={num_patterns}. Pass exactly one of them.")
    if num_patterns is not None:
        return _checks.integer("num_patterns", num_patterns)
    count = round(min(_checks.positive("alpha", alpha) * neurons, math.ldexp(1, 62)))
    if count == 0:
        raise ValueError(
            f"alpha={alpha:g} with neurons={neurons} stores no pattern. "
            f"Raise alpha to {1 / neurons:.3g} or more, or add neurons."
        )
    return count
