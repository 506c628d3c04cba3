"""Networks whose coupling J = post(ξ)ᵀ X pre(ξ)/N stores sequences of patterns."""

from __future__ import annotations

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
from hebbtorch.model.background import as_background, expand_to_backgrounds
from hebbtorch.model.factored import FactoredNetwork
from hebbtorch.model.readout import apply_to_patterns
from hebbtorch.model.rules import Rule
from hebbtorch.model.separation import Separation
from hebbtorch.model.sequences import SequenceNetwork, as_patterns, count_patterns, random_patterns
from hebbtorch.model.sparse_input import Matrix


class HebbianNetwork(SequenceNetwork, FactoredNetwork):
    """A network, or a batch of them, that stores sequences of patterns by a Hebbian rule.

        τ dr/dt = −r + J Φ(r) + input,    J = post(ξ)ᵀ X pre(ξ)/N

    The P patterns ξ are rows, and the rule gives the P × P matrix X. J is never written out, so memory grows as
    N·P, and steps, eigenvalues, Lyapunov exponents and Newton's method all work in P dimensions.

    J keeps its self-couplings, which are its diagonal. `to_dense(self_couplings=False)` removes them.

    `HebbianNetwork.random` draws the patterns for you. `Network` describes states, batches and training.

    Args:
        patterns: ξ, of shape `(*batch, P, N)`. They set the dtype and the device. They are copied, unless they
            are an `nn.Parameter` or require gradients.
        rule: A `DeepHebbianRule`, a `LagRule`, or any P × P matrix X. A rule object is shared, not copied.
        tau: The time constant τ, which sets the unit of time. The default is 10 ms, in seconds.
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        sequences: The number of consecutive sequences of equal length that the patterns split into. It must
            divide P. X is then block diagonal.
        cyclic: Whether the last pattern of each sequence leads back to its first. Leave this and `sequences`
            out if `rule` is a matrix.
        post: An elementwise function of the patterns on the postsynaptic side, for a nonlinear learning rule.
            None is the identity.
        pre: The same on the presynaptic side. Overlaps are taken with pre(ξ).
        decorrelate: Whether to replace pre(ξ) by its dual basis, so that pre(ξ) ξᵀ/N = 1. This is the projection
            rule, for patterns that resemble each other. It refuses patterns that are linearly dependent.
        form: `"current"` for the equation above, or `"rate"` for τ dr/dt = −r + Φ(J r + input).
        cell: The neuron's equations, from `ht.cells` or your own, in place of `activation` and `form`. It is
            shared, not copied, and moves to the network's device.
        background: A dense or sparse matrix of shape `(N, N)`, or one for each network, that is added to J. The
            sum is not written out, but spectra and fixed points cost what they do for a dense or sparse network.
        separation: A torch function f from overlaps of shape `(*batch, P)` to that shape. The field is then
            post(ξ)ᵀ X f(m), which makes a dense associative memory. Such a network has no fixed J.

    Attributes:
        patterns: ξ, as a parameter of shape `(*batch, P, N)`.
        rule: The rule. A matrix X is kept as `rule.weight`.
        sequences: The number of sequences.
        cyclic: Whether they are cyclic.
        background: A module whose `weight` is the added matrix, or None. It can be set.
        separation: The function f, or None. It can be set.

    Examples:
        >>> patterns = torch.tensor([[1.0, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1]])
        >>> net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(c=0, gamma=1.5))
        >>> net.coupling() @ patterns[0]  # the first pattern drives the second
        tensor([ 1.5000, -1.5000,  1.5000, -1.5000])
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
        background: Matrix | None = None,
        separation: Separation | None = None,
    ) -> None:
        patterns = as_patterns(patterns)
        added = as_background(background, patterns)
        patterns = expand_to_backgrounds(added, patterns)
        super().__init__(tau, activation, patterns, form, pre, decorrelate, cell)
        hold(self, "patterns", patterns)
        self.post = None if post is None else resolve(post, patterns, "post")
        if self.post is not None:
            _checks.tensor("post(patterns)", apply_to_patterns(self.post, patterns.detach()))
        self._check_readout()
        self._store_by(rule, sequences, cyclic)
        self.background, self.separation = added, separation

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
        background: Matrix | None = None,
        separation: Separation | None = None,
    ) -> Self:
        """Build networks that store random patterns.

        Args:
            rule: A `DeepHebbianRule`, a `LagRule`, or any P × P matrix X.
            neurons: The number of neurons N.
            alpha: The load P/N, so that P = round(αN). Pass either this or `num_patterns`.
            num_patterns: The number of patterns P, in all sequences together.
            batch: The number of networks, or the shape of their batch. None gives one, without a batch axis.
            seed: Seeds the patterns. Member k of a batch is then the same network whatever the batch size, dtype
                or device. None draws from torch's global stream, which a seed leaves alone.
            distribution: `"rademacher"` for entries of ±1, or `"gaussian"` for standard normal ones.
            dtype: The dtype of the network. None is torch's default.
            device: The device of the network. None is torch's default.
            tau: The time constant τ, which sets the unit of time.
            activation: Φ, as a name or an elementwise torch function.
            sequences: The number of sequences of equal length that the patterns split into.
            cyclic: Whether the last pattern of each sequence leads back to its first.
            post: An elementwise function of the patterns on the postsynaptic side. None is the identity.
            pre: The same on the presynaptic side.
            decorrelate: Whether to use the projection rule, which replaces pre(ξ) by its dual basis.
            form: `"current"`, or `"rate"` for τ dr/dt = −r + Φ(J r + input).
            cell: The neuron's equations, in place of `activation` and `form`.
            background: A dense or sparse matrix, or one for each network, that is added to J.
            separation: A function of the overlaps that the rule acts on, for a dense associative memory.

        Returns:
            The networks, whose `patterns` have shape `(*batch, P, N)`.

        Raises:
            MemoryError: If the patterns would not fit in memory.

        Examples:
            >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons=500, alpha=0.02, seed=0)
            >>> run = ht.simulate(net, net.patterns[0], 0.03, save_every=0.01)
            >>> run.overlaps.argmax(-1)  # the patterns lead in turn
            tensor([0, 1, 2, 3])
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
        post = (
            pre
            if self.post is self.pre and not self.decorrelate
            else apply_to_patterns(self.post, self.patterns)
        )
        return LowRankFactors(
            post,
            pre,
            self._mixer(reused=reused),
            dual=self.decorrelate and self.post is None,
            entries=self._entries(),
        )

    def _readout_options(self) -> dict[str, Any]:
        return {"patterns": self.patterns, "pre": self.pre, "decorrelate": self.decorrelate}
