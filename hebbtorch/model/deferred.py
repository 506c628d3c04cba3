"""Hebbian networks too large to store, whose patterns are drawn as runs explore them."""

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
from hebbtorch.couplings.deferred import DeferredCoupling, refuse_whole
from hebbtorch.couplings.on_demand import GaussianMatrix
from hebbtorch.couplings.products import matrix_stretch
from hebbtorch.model.rules import MatrixRule, Rule
from hebbtorch.model.sequences import SequenceNetwork, as_patterns, count_patterns, random_patterns

_WORKING_COPIES = 20  # of each vector, while a step is taken
_MARGIN = {False: 1.1, True: 1.6}  # on the evaluations: for checks of stability, and on a guess at them
_WORTH_A_WARNING = 1e9  # bytes
_log = logging.getLogger(__name__)


class DeferredNetwork(SequenceNetwork):
    """Networks that store `num_patterns` patterns by `rule`, and hold only the first of them, `patterns`.

    Cues and overlaps use those. The others are Gaussian, and are drawn only along the directions that runs explore,
    exactly in distribution. So memory grows with each evaluation, and not with N · P. One object stays one network
    across calls, and its `state_dict` has all that was drawn. A seed gives the same network for the same calls.
    With `disorder`, each entry of J also gets an independent Gaussian of variance `disorder`²/N, drawn in the same way.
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
        self.disorder = _checks.constant("disorder", disorder, or_zero=True)
        if self.disorder:
            self.disordered: Any = self._undrawn((self.neurons, self.neurons), seed, "deferred disorder")

    def _undrawn(self, shape: tuple[int, int], seed: int, purpose: str) -> nn.ModuleList:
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
        """As `HebbianNetwork.random`, with the first `explicit` patterns stored and of that `distribution`.

        `options` are `tau`, `activation`, `sequences`, `cyclic`, `form`, `cell` and `disorder`.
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
        return self._count

    @property
    def directions(self) -> int:
        """How many the rates have explored so far, in the member that has most."""
        return max(matrix.sides[0].count for matrix in self.hidden)

    def memory_needed(self, evaluations: float) -> int:
        """The most bytes that so many more products with each member's J can add."""
        products = math.ceil(_checks.positive("evaluations", evaluations, or_zero=True))
        return (
            sum(matrix.growth(products) for matrix in (*self.hidden, *self._disordered()))
            * self.patterns.element_size()
        )

    def _operator(self, work: Workload) -> Coupling:
        if getattr(torch.compiler, "is_exporting", bool)():
            refuse_whole("To export one, store its patterns in a HebbianNetwork.")
        if work.reduced:
            refuse_whole()
        if work.vectors >= self.neurons:
            refuse_whole("Ask for the largest exponents alone, as with k=1.")
        if work.duration is not None:
            self._budget(work, work.duration)
        mixer = self._mixer(reused=work.evaluations > 1)
        return DeferredCoupling(
            self.patterns, self.hidden, mixer, self._strength, self.disorder, self._disordered()
        )

    def _strength(self) -> Tensor:
        return (
            matrix_stretch(self.rule.weight)
            if isinstance(self.rule, MatrixRule)
            else self.rule.terms()[1].abs().sum()
        )

    def _budget(self, work: Workload, duration: float) -> None:
        """Say what a run needs, and refuse one that does not fit."""
        needed, free = functools.partial(self._needed, work), _memory.available(self.device)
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

    def _needed(self, work: Workload, share: float) -> float:
        """In bytes, for that share of the work. The backward pass of differentiable work explores as much again."""
        vectors, rows = work.states * (1 + work.vectors), self.hidden[0].sides[0]
        working = _WORKING_COPIES * vectors * len(self.hidden) * len(self.cell.variables) + 2 * rows.height
        products = (
            vectors * (1 + work.differentiable) * (_MARGIN[work.guessed] * share * work.evaluations + 1)
        )
        return self.memory_needed(products) + working * rows.width * self.patterns.element_size()

    def coupling(self) -> NoReturn:
        refuse_whole()

    def to_dense(self, *_: Any, **__: Any) -> NoReturn:
        refuse_whole()

    to_sparse = to_dense

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_patterns={self.num_patterns}"
