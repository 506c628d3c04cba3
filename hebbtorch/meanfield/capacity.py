"""The largest load at which an infinitely large network still recalls a sequence to its end."""

from __future__ import annotations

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

_MIN_LOAD, _FIRST_LOAD, _MAX_LOAD = 1e-6, 0.5, 512.0
_STRIDE = 3  # records between two looks at whether the recall is over
_TOLERANCE = 1e-4  # in the load's logarithm to base 2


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
    """Compute the largest load at which an infinitely large network recalls a sequence to its end.

    The network stores many open sequences of Gaussian patterns, and starts from the first pattern of one.
    That sequence is recalled if the correlation of the rates with its last pattern reaches `threshold` at
    some time. The mean field gives that correlation at each load, and Brent's method finds the crossing. The
    search assumes that recall, once lost, does not return at a higher load.

    Args:
        rule: A `DeepHebbianRule` or a `LagRule`, with all its lags on one side of zero. For any other, as
            with c ≠ 0, use `measure_capacity`.
        length: The number of patterns in each sequence, 2 or more.
        threshold: The correlation that counts as recall, above 0 and below 1. A negative one does not count.
        disorder: The strength g of independent Gaussian couplings, of variance g²/N.
        noise: The strength of white noise on the currents, which alone would give them this standard
            deviation.
        activation: Φ, as a name such as `"tanh"`, or as an elementwise function of a tensor.
        tau: The neurons' time constant, which sets the unit of `dt` and `patience`.
        method: None for continuous time, or `"euler"` or `"map"` for a network that takes such steps.
        dt: The length of those steps. None means τ/20 for `"euler"` and τ for `"map"`.
        patience: A recall is given up once no further pattern has taken the lead for this long. None means
            50τ. Raise it for a rule so slow that one step of the sequence takes longer.

    Returns:
        The load α = P/N, counting the patterns of all sequences, as a float64 scalar without gradients. It is
        0, with a warning, if no load recalls, and 512, with a warning, if that load still does.

    Raises:
        ValueError: If the rule has weight at lag 0 or on both sides of it, or the activity grows without
            bound.
        ConvergenceError: If the recall equations do not converge.

    Examples:
        >>> rule = ht.DeepHebbianRule(c=0.0, gamma=2.0)
        >>> round(ht.capacity(rule, length=4, threshold=0.3, method="euler", dt=0.005).item(), 2)
        1.05
    """
    criterion = Criterion.checked(length, threshold, patience)
    theory_at = functools.partial(
        MeanField, rule, length=length, disorder=disorder, noise=noise, activation=activation, tau=tau
    )
    found = largest_load(theory_at, criterion, method=method, dt=dt)
    criterion.warn_if_unbounded(found, math.inf if found == _MAX_LOAD else found)
    return torch.tensor(found, dtype=torch.float64, device=rule.terms()[1].device)


def largest_load(theory_at: Callable[[float], MeanField], criterion: Criterion, **steps: Any) -> float:
    """The capacity of the theories that `theory_at(load)` builds. `steps` go to `MeanField.recall`.

    Their other settings may depend on the load too, as the disorder that stands for dilution does.
    """

    @functools.cache
    def peak(load: float) -> float:
        return last_peak(theory_at(load), criterion, enough=2 * criterion.threshold, **steps)

    low, high = bracket(peak, criterion.threshold, _FIRST_LOAD, _MIN_LOAD, _MAX_LOAD)
    if low == 0 or high == math.inf:
        return low

    def excess(power: float) -> float:
        return math.log(max(peak(low * 2**power) / criterion.threshold, 0.01))

    return low * 2 ** scipy.optimize.brentq(excess, 0, math.log2(high / low), xtol=_TOLERANCE)


def last_peak(theory: MeanField, criterion: Criterion, enough: float = math.inf, **steps: Any) -> float:
    """The highest correlation with the last pattern. The recall is cut short once that reaches `enough`."""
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
