"""The largest load at which an infinitely large network still recalls a sequence to its end."""

import functools
import math
from collections.abc import Callable
from typing import Any

import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.cells.activations import Activation
from hebbtorch.meanfield.criterion import SPACING, Criterion, bracket
from hebbtorch.meanfield.theory import MeanField, why_sampled
from hebbtorch.model.rules import Rule

_LEAST_LOAD, _FIRST_LOAD, _MOST_LOAD = 1e-6, 0.5, 512.0
_STRIDE = 3  # records between two looks at whether the recall is over
_TOLERANCE = 1e-4  # of the load's logarithm


def capacity(
    rule: Rule,
    length: int,
    *,
    threshold: float = 0.1,
    disorder: float = 0.0,
    noise: float = 0.0,
    activation: str | Activation = "tanh",
    tau: float = 0.01,
    method: str | None = None,
    dt: float | None = None,
    patience: float | None = None,
) -> Float[Tensor, ""]:
    """The largest load α, counting all patterns, at which open sequences of that `length` are recalled.

    One is recalled if, from its first pattern, the rates' correlation with its last reaches `threshold` at some time. A rule
    that never gets there has capacity 0, with a warning. For a rule with lags on both sides of zero, or at it, use `measure_capacity`.

    Args:
        disorder, noise, activation, tau: As in `MeanField`.
        method, dt: As in `MeanField.recall`.
        patience: A recall is given up once no further pattern has taken the lead for this long; 50τ by default.
    """
    criterion = Criterion.checked(length, threshold, patience)
    theory_at = functools.partial(
        MeanField, rule, length=length, disorder=disorder, noise=noise, activation=activation, tau=tau
    )
    found = largest_load(theory_at, criterion, method=method, dt=dt)
    criterion.warn_if_unbounded(found, math.inf if found == _MOST_LOAD else found)
    return torch.tensor(found, dtype=torch.float64, device=rule.terms()[1].device)


def largest_load(theory_at: Callable[[float], MeanField], criterion: Criterion, **steps: Any) -> float:
    """For theories whose other settings may depend on the load too, as the disorder of dilution does."""

    @functools.cache
    def peak(load: float) -> float:
        return last_peak(theory_at(load), criterion, enough=2 * criterion.threshold, **steps)

    low, high = bracket(peak, criterion.threshold, _FIRST_LOAD, _LEAST_LOAD, _MOST_LOAD)
    if low == 0 or high == math.inf:
        return low

    def excess(power: float) -> float:
        return math.log(max(peak(low * 2**power) / criterion.threshold, 0.01))

    return low * 2 ** scipy.optimize.brentq(excess, 0, math.log2(high / low), xtol=_TOLERANCE)


def last_peak(theory: MeanField, criterion: Criterion, enough: float = math.inf, **steps: Any) -> float:
    """The highest correlation with the last pattern, or any from `enough` up."""
    if cause := why_sampled(theory):
        raise ValueError(f"The mean field does not close here: {cause}. Use measure_capacity.")
    duration = (criterion.length + 4) * theory.tau
    while True:
        course = theory.recall(duration, save_every=SPACING * theory.tau, patterns=criterion.length, **steps)
        times, correlations = course.times.numpy(force=True), course.correlations.numpy(force=True)
        for end in range(len(times) % _STRIDE or _STRIDE, len(times) + 1, _STRIDE):
            peak = float(correlations[:end, -1].max())
            if peak >= enough or criterion.is_over(times[:end], correlations[:end], theory.tau):
                return peak
        duration *= 1.6
