"""Networks whose coupling J = post(ξ)ᵀ X pre(ξ)/N stores sequences of patterns."""

from collections.abc import Sequence
from typing import Any, Self

import torch

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike, Device
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold
from hebbtorch._warnings import warn
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation, resolve
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.choice import cheapest
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.dilution import diluted_matrix, diluted_synapses
from hebbtorch.model.following import is_followed
from hebbtorch.model.readout import mapped
from hebbtorch.model.rules import Rule
from hebbtorch.model.sequences import SequenceNetwork, as_patterns, count_patterns, random_patterns
from hebbtorch.model.sparse import SparseNetwork


class HebbianNetwork(SequenceNetwork):
    """Networks that store `patterns`, of shape (*batch, P, N), by `rule`.

    `rule` is a `DeepHebbianRule`, a `LagRule` or any P × P matrix X. A rule object is shared, not copied.
    The patterns split into `sequences` consecutive sequences of equal length. With `cyclic=False`
    the last pattern of a sequence does not lead back to its first.

    `post` and `pre` are elementwise functions of the patterns, for nonlinear learning rules. `decorrelate` replaces
    pre(ξ) by its dual basis, so that pre(ξ) ξᵀ/N = 1: the projection rule, for patterns that resemble each other.

    `cell` is the neuron, one of `ht.cells` or your own. It is shared, not copied. `activation` and `form` are short for
    `Current(activation)` and `Rate(activation)`.
    """

    def __init__(
        self,
        patterns: ArrayLike,
        rule: Rule | ArrayLike,
        *,
        tau: float = 0.01,
        activation: str | Activation = TANH,
        sequences: int = 1,
        cyclic: bool = True,
        post: str | Activation | None = None,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        form: str = CURRENT,
        cell: Cell | None = None,
    ) -> None:
        patterns = as_patterns(patterns)
        super().__init__(tau, activation, patterns, form, pre, decorrelate, cell)
        hold(self, "patterns", patterns)
        self.post = None if post is None else resolve(post, patterns, "post")
        if self.post is not None:
            _checks.tensor("post(patterns)", mapped(self.post, patterns.detach()))
        self._check_readout()
        self._store_by(rule, sequences, cyclic)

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
        activation: str | Activation = TANH,
        sequences: int = 1,
        cyclic: bool = True,
        post: str | Activation | None = None,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        form: str = CURRENT,
        cell: Cell | None = None,
    ) -> Self:
        """Networks with `num_patterns`, or round(`alpha` · `neurons`), random patterns each.

        Entries are ±1 (`"rademacher"`) or standard normal (`"gaussian"`). For a given seed, member k
        is the same network whatever the batch size, dtype or device.
        """
        neurons = _checks.integer("neurons", neurons)
        shape = (count_patterns(neurons, alpha, num_patterns), neurons)
        return cls(
            random_patterns(shape, batch, seed, distribution, dtype, device),
            rule,
            tau=tau,
            activation=activation,
            sequences=sequences,
            cyclic=cyclic,
            post=post,
            pre=pre,
            decorrelate=decorrelate,
            form=form,
            cell=cell,
        )

    def _factors(self, *, reused: bool = False) -> LowRankFactors:
        pre = self.readout().basis
        post = pre if self.post is self.pre and not self.decorrelate else mapped(self.post, self.patterns)
        return LowRankFactors(
            post,
            pre,
            self._mixer(reused=reused),
            dual=self.decorrelate and self.post is None,
            entries=self._entries(),
        )

    def _operator(self, work: Workload) -> Coupling:
        return cheapest(self._factors(reused=work.evaluations > 1), work)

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
            diluted_matrix(self._factors(), keep, self_couplings, disorder, seed), **self._inherited()
        )

    def to_sparse(
        self, keep: float, *, self_couplings: bool = True, seed: int | None = None
    ) -> SparseNetwork:
        """Diluted as by `to_dense`, in the time and memory of the synapses that survive. A seed picks others than there."""
        return SparseNetwork(
            diluted_synapses(self._factors(), keep, self_couplings, seed), **self._inherited()
        )

    def _inherited(self) -> dict[str, Any]:
        if is_followed(self):
            warn(
                "The new network has this one's cell and J, but not its own methods or hooks. Add those to it again."
            )
        return {name: getattr(self, name) for name in ("patterns", "tau", "cell", "pre", "decorrelate")}
