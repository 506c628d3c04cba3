"""Networks whose coupling J = post(ξ)ᵀ X pre(ξ)/N stores sequences of patterns."""

from collections.abc import Sequence
from typing import Any, Self

import torch

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike, Device
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation, resolve
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.model.background import as_background, over_batch_of
from hebbtorch.model.factored import FactoredNetwork
from hebbtorch.model.readout import mapped
from hebbtorch.model.rules import Rule
from hebbtorch.model.separation import Separation
from hebbtorch.model.sequences import SequenceNetwork, as_patterns, count_patterns, random_patterns


class HebbianNetwork(SequenceNetwork, FactoredNetwork):
    """Networks that store `patterns`, of shape (*batch, P, N), by `rule`.

    `rule` is a `DeepHebbianRule`, a `LagRule` or any P × P matrix X. A rule object is shared, not copied.
    The patterns split into `sequences` consecutive sequences of equal length. With `cyclic=False`
    the last pattern of a sequence does not lead back to its first.

    `post` and `pre` are elementwise functions of the patterns, for nonlinear learning rules. `decorrelate` replaces
    pre(ξ) by its dual basis, so that pre(ξ) ξᵀ/N = 1: the projection rule, for patterns that resemble each other.

    `cell` is the neuron, one of `ht.cells` or your own. It is shared, not copied. `activation` and `form` are short for
    `Current(activation)` and `Rate(activation)`.

    `background` is a dense or sparse matrix W, or one for each network, that is added to J. Neither part is written out.

    `separation` is any torch function f of the overlaps, (*batch, P), that returns that shape. The field is then
    post(ξ)ᵀ X f(m), which makes a dense associative memory. Such a network has no fixed J.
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
        background: Any = None,
        separation: Separation | None = None,
    ) -> None:
        patterns = as_patterns(patterns)
        background = as_background(background, patterns)
        patterns = over_batch_of(background, patterns)
        super().__init__(tau, activation, patterns, form, pre, decorrelate, cell)
        hold(self, "patterns", patterns)
        self.post = None if post is None else resolve(post, patterns, "post")
        if self.post is not None:
            _checks.tensor("post(patterns)", mapped(self.post, patterns.detach()))
        self._check_readout()
        self._store_by(rule, sequences, cyclic)
        self.background, self.separation = background, separation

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
        background: Any = None,
        separation: Separation | None = None,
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
            background=background,
            separation=separation,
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

    def _readout_options(self) -> dict[str, Any]:
        return {"patterns": self.patterns, "pre": self.pre, "decorrelate": self.decorrelate}
