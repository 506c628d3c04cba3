"""Hebbian networks too large to store, whose patterns are drawn as runs explore them."""

from __future__ import annotations

import functools
import logging
import math
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from hebbtorch import _checks, _memory, _seeding
from hebbtorch._checks import ArrayLike, Device
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.deferred import DeferredCoupling, raise_needs_all_of_j
from hebbtorch.couplings.on_demand import GaussianMatrix
from hebbtorch.couplings.products import estimate_matrix_norm
from hebbtorch.model.rules import MatrixRule, Rule
from hebbtorch.model.sequences import SequenceNetwork, as_patterns, count_patterns, random_patterns

_WORKING_COPIES = 20  # of each vector, while a step is taken
# Factors on the number of evaluations. Checks of stability add a few, and that of adaptive steps is a guess.
_MARGIN, _MARGIN_ON_A_GUESS = 1.1, 1.6
_WORTH_A_WARNING = 1e9  # bytes
_log = logging.getLogger(__name__)


class DeferredNetwork(SequenceNetwork):
    """A Hebbian network too large to store, which draws its patterns only as far as runs explore them.

    It holds the first few patterns, called explicit, which cues and overlaps use. The others are Gaussian and
    deferred: only their products with the rates are drawn, exactly in distribution, by the method of Lu,
    *Householder Dice*, arXiv:2101.07464. Each product with J can add a direction of 2 (N + P) numbers, and reads
    all those before it. So memory grows with the duration of a run, and time with its square. Short steps cost
    little memory, since rates add no direction if less than 10⁻⁴ of them is new (10⁻¹⁰ in float64). A run logs the
    memory that it needs to the logger `hebbtorch`, and one that cannot fit raises `MemoryError`.

    One object stays one network across calls, and its `state_dict` has all that was drawn. A seed gives the same
    network only for the same calls. Runs, gradients and the largest Lyapunov exponents work. Calls that need all
    of J, such as `eigenvalues` and `find_fixed_points`, raise `ValueError`, as does `checkpoint=True`. Overlaps cover
    the explicit patterns alone, so `replay_period`, `replay_speed` and `peak_overlap` hold only if the whole
    sequence is explicit.

    Args:
        patterns: The explicit patterns, of shape `(*batch, explicit, N)`. They set the dtype and the device.
        rule: A `DeepHebbianRule`, a `LagRule`, or any P × P matrix X. A rule object is shared, not copied.
        num_patterns: The number of patterns P, explicit and deferred together.
        seed: Seeds the deferred patterns and the disorder. None draws a seed from torch's global stream.
        tau: The time constant τ, which sets the unit of time. The default is 10 ms, in seconds.
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        sequences: The number of consecutive sequences of equal length that the P patterns split into.
        cyclic: Whether the last pattern of each sequence leads back to its first.
        form: `"current"`, or `"rate"` for τ dr/dt = −r + Φ(J r + input).
        cell: The neuron's equations, from `ht.cells` or your own, in place of `activation` and `form`.
        disorder: Each entry of J also gets an independent Gaussian of variance `disorder`²/N, which is deferred too.

    Attributes:
        patterns: The explicit patterns, as a parameter of shape `(*batch, explicit, N)`.
        rule: The rule. A matrix X is kept as `rule.weight`.
        sequences: The number of sequences.
        cyclic: Whether they are cyclic.
        disorder: The strength of the Gaussian disorder.

    Examples:
        >>> net = ht.DeferredNetwork(torch.ones(1, 1000), ht.DeepHebbianRule(0, 1.5), num_patterns=500, seed=0)
        >>> net.alpha, net.directions
        (0.5, 0)
        >>> change = net(0.0, net.patterns[0])  # one product with J explores one direction
        >>> net.directions
        1
    """

    disorder = 0.0

    def __init__(
        self,
        patterns: ArrayLike,
        rule: Rule | ArrayLike,
        num_patterns: int,
        *,
        seed: int | None = None,
        tau: float = 0.01,
        activation: str | Activation = TANH,
        sequences: int = 1,
        cyclic: bool = True,
        form: str = CURRENT,
        cell: Cell | None = None,
        disorder: float = 0.0,
    ) -> None:
        patterns = as_patterns(patterns)
        super().__init__(tau, activation, patterns, form, cell=cell)
        hold(self, "patterns", patterns)
        self._count = _checks.integer("num_patterns", num_patterns, minimum=patterns.shape[-2])
        self._store_by(rule, sequences, cyclic)
        _memory.require("Overlaps", (self._count,), patterns, "Lower neurons or alpha.", _WORKING_COPIES)
        shape = (self._count - patterns.shape[-2], self.neurons)
        self.hidden: Any = self._undrawn(shape, seed := _seeding.resolve(seed), "deferred patterns")
        self.disorder = _checks.positive_constant("disorder", disorder, or_zero=True)
        if self.disorder:
            self.disordered: Any = self._undrawn((self.neurons, self.neurons), seed, "deferred disorder")

    def _undrawn(self, shape: tuple[int, int], seed: int, purpose: str) -> nn.ModuleList:
        """Return a Gaussian matrix for each member, of which nothing has been drawn yet."""
        streams = _seeding.streams(seed, purpose, self.batch_shape.numel())
        return nn.ModuleList(
            GaussianMatrix(shape, int(each.integers(2**62)), self.patterns) for each in streams
        )

    def _disordered(self) -> Sequence[GaussianMatrix]:
        return self.disordered if self.disorder else ()

    @classmethod
    def random(
        cls,
        rule: Rule | ArrayLike,
        neurons: int,
        alpha: float | None = None,
        *,
        explicit: int = 64,
        num_patterns: int | None = None,
        batch: int | Sequence[int] | None = None,
        seed: int | None = None,
        distribution: str = "rademacher",
        dtype: torch.dtype | None = None,
        device: Device = None,
        **options: Any,
    ) -> Self:
        """Build deferred networks whose explicit patterns are random too.

        Args:
            rule: A `DeepHebbianRule`, a `LagRule`, or any P × P matrix X.
            neurons: The number of neurons N.
            alpha: The load P/N, so that P = round(αN). Pass either this or `num_patterns`.
            explicit: How many of the first patterns are stored, for cues and overlaps. At most P are.
            num_patterns: The number of patterns P, explicit and deferred together.
            batch: The number of networks, or the shape of their batch. None gives one, without a batch axis.
            seed: Seeds all patterns and the disorder. None draws a seed from torch's global stream.
            distribution: `"rademacher"` (±1) or `"gaussian"`, for the explicit patterns. The deferred ones are
                always Gaussian.
            dtype: The dtype of the network. None is torch's default.
            device: The device of the network. None is torch's default.
            **options: The constructor's `tau`, `activation`, `sequences`, `cyclic`, `form`, `cell` and `disorder`.
                `post`, `pre`, `decorrelate`, `background` and `separation` are refused.

        Returns:
            The networks, whose `patterns` have shape `(*batch, explicit, N)`.

        Raises:
            MemoryError: If the explicit patterns or the overlaps would not fit in memory.

        Examples:
            >>> net = ht.DeferredNetwork.random(ht.DeepHebbianRule(0, 1.5), 5000, alpha=0.2, explicit=8, seed=0)
            >>> run = ht.simulate(net, net.patterns[0], 0.02, method="euler", dt=0.0025)
            >>> net.num_patterns, run.overlaps.shape
            (1000, torch.Size([5, 8]))
        """
        given = {name: options.pop(name, None) for name in ("post", "pre", "decorrelate")}
        if nonlinear := [name for name, value in given.items() if value]:
            raise ValueError(
                f"{nonlinear[0]} needs every entry of the patterns, and a deferred network draws only their products "
                "with vectors. Use HebbianNetwork."
            )
        for name in ("background", "separation"):
            if options.pop(name, None) is not None:
                raise ValueError(f"A deferred network takes no {name}. Use HebbianNetwork.")
        neurons = _checks.integer("neurons", neurons)
        count, seed = count_patterns(neurons, alpha, num_patterns), _seeding.resolve(seed)
        shape = (min(count, _checks.integer("explicit", explicit)), neurons)
        patterns = random_patterns(shape, batch, seed, distribution, dtype, device)
        return cls(patterns, rule, count, seed=seed, **options)

    @property
    def num_patterns(self) -> int:
        """The number of patterns P, explicit and deferred together."""
        return self._count

    @property
    def directions(self) -> int:
        """The number of directions that the rates have explored so far, in the member that has most."""
        return max(matrix.sides[0].count for matrix in self.hidden)

    def memory_needed(self, evaluations: float) -> int:
        """Bound the memory that further products with J can add.

        Args:
            evaluations: The number of products with each member's J. An Euler step of one state takes one.

        Returns:
            The most bytes that they can add, for all members together.
        """
        products = math.ceil(_checks.positive("evaluations", evaluations, or_zero=True))
        return (
            sum(matrix.growth(products) for matrix in (*self.hidden, *self._disordered()))
            * self.patterns.element_size()
        )

    def _operator(self, work: Workload) -> Coupling:
        if getattr(torch.compiler, "is_exporting", bool)():
            raise_needs_all_of_j("To export one, store its patterns in a HebbianNetwork.")
        if work.reduced:
            raise_needs_all_of_j()
        if work.vectors >= self.neurons:
            raise_needs_all_of_j("Ask for the largest exponents alone, as with k=1.")
        if work.duration is not None:
            self._check_memory(work, work.duration)
        mixer = self._mixer(reused=work.evaluations > 1)
        return DeferredCoupling(
            self.patterns, self.hidden, mixer, self._rule_norm, self.disorder, self._disordered()
        )

    def _rule_norm(self) -> Tensor:
        """Estimate ‖X‖₂. For a rule of lags, the summed size of the weights bounds it."""
        return (
            estimate_matrix_norm(self.rule.weight)
            if isinstance(self.rule, MatrixRule)
            else self.rule.terms()[1].abs().sum()
        )

    def _check_memory(self, work: Workload, duration: float) -> None:
        """Log the memory that a run needs. If it does not fit, refuse it and name the longest duration that does."""
        needed, free = functools.partial(self._bytes_needed, work), _memory.available(self.device)
        need = f"This run of a deferred network needs {'about' if work.guessed else 'up to'} {_memory.size(needed(1))}"
        if needed(1) <= free:
            level = logging.WARNING if needed(1) > _WORTH_A_WARNING else logging.INFO
            _log.log(level, f"{need}.", extra={"needed": needed(1)})
            return
        shorter = (float(f"{duration * 0.97**k:.2g}") for k in range(1, 1000))
        longest = next((each for each in shorter if needed(each / duration) <= 0.98 * free), None)
        remedy = (
            "Lower neurons, alpha or batch."
            if longest is None
            else f"The longest duration that fits is {longest:g}{', counting the transient' if work.vectors else ''}. "
            "Euler steps, longer steps or fewer neurons go further."
        )
        raise _memory.TooLargeError(f"{need}, but {self.device} has {_memory.size(free)} free. {remedy}")

    def _bytes_needed(self, work: Workload, share: float) -> float:
        """Estimate the memory for that share of the work. A backward pass explores as many directions again."""
        vectors, rows = work.states * (1 + work.vectors), self.hidden[0].sides[0]
        working = _WORKING_COPIES * vectors * len(self.hidden) * len(self.cell.variables) + 2 * rows.height
        passes = 2 if work.differentiable else 1
        margin = _MARGIN_ON_A_GUESS if work.guessed else _MARGIN
        products = vectors * passes * (margin * share * work.evaluations + 1)
        return self.memory_needed(products) + working * rows.width * self.patterns.element_size()

    def coupling(self) -> NoReturn:
        """Refuse to write out J, which a deferred network does not have.

        Raises:
            ValueError: Always.
        """
        raise_needs_all_of_j()

    def to_dense(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse to convert the network, since that needs all of J. Use a `HebbianNetwork`.

        Args:
            *_: Any positional arguments, which are ignored.
            **__: Any named arguments, which are ignored.

        Raises:
            ValueError: Always.
        """
        raise_needs_all_of_j()

    to_sparse = to_dense

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_patterns={self.num_patterns}"
