"""The base of Hebbian and deferred networks, which store sequences of patterns by a rule."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hebbtorch import _checks, _memory, _seeding
from hebbtorch._checks import ArrayLike, Device
from hebbtorch.model.network import Network
from hebbtorch.model.rules import MatrixRule, Rule, shift_and_add

_DISTRIBUTIONS = {"rademacher": _seeding.rademacher, "gaussian": _seeding.gaussian}
_SMALL_RULE = 256  # up to this many patterns, one product with X beats a shift for each lag


class SequenceNetwork(Network):
    """A network with `patterns` and a `rule`. It applies X to overlaps, for any number of cyclic or open sequences."""

    patterns: Tensor
    rule: Rule | MatrixRule

    def _store_by(self, rule: Rule | ArrayLike, sequences: int, cyclic: bool) -> None:
        """Check and keep the rule, and how the patterns split into sequences."""
        self.sequences = _checks.integer("sequences", sequences)
        self.cyclic = bool(cyclic)
        if self.num_patterns % self.sequences:
            raise ValueError(
                f"sequences={sequences} does not divide {self.num_patterns} patterns evenly. Choose a divisor."
            )
        self.rule = rule if isinstance(rule, Rule | MatrixRule) else self._matrix_rule(rule)

    def _matrix_rule(self, value: ArrayLike) -> MatrixRule:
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

    @property
    def _storage(self) -> Tensor:
        return self.patterns

    @property
    def num_patterns(self) -> int:
        """The number of patterns P, in all sequences together."""
        return self.patterns.shape[-2]

    @property
    def alpha(self) -> float:
        """The load P/N."""
        return self.num_patterns / self.neurons

    def _mixer(self, *, reused: bool) -> Callable[[Tensor], Tensor]:
        """Return the function m ↦ Xm along the last axis. It is `reused` if it will be called more than once."""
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

    def _entries(self) -> Callable[[], tuple[Tensor, Tensor]] | None:
        """Return a function that lists the columns and values in each row of X, or None unless X is large and sparse."""
        if self.num_patterns <= _SMALL_RULE or isinstance(self.rule, MatrixRule):
            return None
        lags, weights = self.rule.terms()

        def entries() -> tuple[Tensor, Tensor]:
            # Shifting the patterns' numbers by a lag shows which pattern drives each row at that lag.
            numbers = torch.arange(1, self.num_patterns + 1, device=self.device).view(self.sequences, -1)
            shifted = [shift_and_add(numbers, [lag], numbers.new_ones(1), cyclic=self.cyclic) for lag in lags]
            columns = torch.stack(shifted, -1).flatten(0, 1) - 1  # −1 where an open sequence has ended
            return columns.clamp_min(0), weights.to(self.patterns) * (columns >= 0)

        return entries if 16 * len(lags) < self.num_patterns else None


def as_patterns(values: ArrayLike) -> Tensor:
    patterns = _checks.tensor("patterns", values)
    if patterns.ndim < 2 or patterns.numel() == 0:
        raise ValueError(f"patterns has shape {tuple(patterns.shape)}. Pass (*batch, P, N), a row each.")
    return patterns


def random_patterns(
    shape: tuple[int, int],
    batch: int | Sequence[int] | None,
    seed: int | None,
    distribution: str,
    dtype: torch.dtype | None,
    device: Device,
) -> nn.Parameter:
    if batch is None:
        batch = ()
    sizes = batch if isinstance(batch, Sequence) else (batch,)
    members = [_checks.integer("batch", size) for size in sizes]
    draw = _DISTRIBUTIONS[_checks.choice("distribution", distribution, _DISTRIBUTIONS)]
    like = _checks.template(dtype, device)
    _memory.require("Patterns", (*members, *shape), like, "Lower neurons, alpha or batch.")
    return nn.Parameter(_seeding.sample(draw, seed, "patterns", members, shape, like), requires_grad=False)


def count_patterns(neurons: int, alpha: float | None, num_patterns: int | None) -> int:
    """Return P, from whichever of `alpha` and `num_patterns` is given."""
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
