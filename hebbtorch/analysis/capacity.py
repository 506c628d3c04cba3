"""The largest load at which networks of a given size recall a sequence to its end, by simulating them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from tqdm import tqdm

from hebbtorch import _checks, _seeding
from hebbtorch._warnings import warn
from hebbtorch.analysis.crossing import Crossing, find_crossing
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.meanfield.criterion import SPACING, Criterion, bracket
from hebbtorch.model.deferred import DeferredNetwork
from hebbtorch.model.network import Network
from hebbtorch.model.readout import Readout, mapped
from hebbtorch.model.rules import Rule

_OF_NETWORKS = ("activation", "tau", "form", "cell", "distribution", "dtype", "device")
_CHANCE, _CLEAR = 3.0, 4.0  # in units of 1/√N: correlations that are noise, and the least threshold


@dataclass(frozen=True, repr=False, eq=False)
class MeasuredCapacity:
    """`loads` has the load of each network that was run, and `peaks` its highest correlation with the last pattern.

    The `standard_error` is NaN where the search found no crossing: at a capacity of 0, or at the highest load.
    """

    capacity: Float[Tensor, ""]
    standard_error: Float[Tensor, ""]
    converged: bool
    loads: Float[Tensor, " run"]
    peaks: Float[Tensor, " run"]

    def __repr__(self) -> str:
        return f"MeasuredCapacity({self.capacity:.4g} ± {self.standard_error:.2g}, runs={len(self.loads)})"


def measure_capacity(
    rule: Rule,
    length: int,
    neurons: int,
    *,
    threshold: float = 0.1,
    precision: float = 0.02,
    networks: Callable[..., Network] | None = None,
    cue: Callable[[Network], Tensor] | None = None,
    guess: float = 0.5,
    max_load: float = 64.0,
    min_runs: int = 10,
    max_runs: int = 400,
    patience: float | None = None,
    seed: int | None = None,
    progress: bool = False,
    **options: Any,
) -> MeasuredCapacity:
    """`capacity`, for any rule: the load at which the mean of the networks' peaks is the `threshold`.

    Each run has a new network. Once the load is bracketed, runs at it and on both sides feed a fit of
    peak against load, until its crossing has a standard error of `precision` times itself.

    Args:
        networks: Called like `HebbianNetwork.random`, with the rule, the neurons, `num_patterns`, `sequences`, `cyclic` and
            `seed`, for one network. By default deferred networks of Gaussian patterns.
        cue: The state that a network starts from; by default that of its first pattern.
        guess, max_load: The first load that is tried, and the highest.
        min_runs, max_runs: The fewest runs for the fit, and about the most after the bracket, when it warns.
        patience: As in `capacity`.
        options: `activation`, `tau`, `form`, `cell`, `distribution`, `dtype` and `device` for the networks, and the rest for
            `simulate`, such as `method`, `dt` and `noise`.
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"rule is a {type(rule).__name__}. Pass a DeepHebbianRule or a LagRule.")
    criterion, neurons = Criterion.checked(length, threshold, patience), _checks.integer("neurons", neurons)
    precision, min_runs = (
        _checks.positive("precision", precision),
        _checks.integer("min_runs", min_runs, minimum=4),
    )
    guess, max_runs = (
        _checks.positive("guess", guess),
        _checks.integer("max_runs", max_runs, minimum=min_runs),
    )
    unit = criterion.length / neurons  # the load of one sequence
    most = math.floor(_checks.positive("max_load", max_load) / unit)
    _require_room(criterion, neurons, most, max_load)
    draw = functools.partial(
        networks or functools.partial(DeferredNetwork.random, explicit=length, distribution="gaussian"),
        **{name: options.pop(name) for name in _OF_NETWORKS if name in options},
    )
    seeds, runs = _seeding.streams(seed, "capacity", 1)[0], list[tuple[float, float]]()

    with tqdm(desc="capacity", unit=" runs", disable=not progress, leave=False) as bar:

        def peak(sequences: float) -> float:
            count, own = round(sequences), int(seeds.integers(2**62))
            net = draw(
                rule, neurons, num_patterns=count * criterion.length, sequences=count, cyclic=False, seed=own
            )
            runs.append((count, _last_peak(net, (cue or _first_pattern)(net), criterion, own, options)))
            bar.update()
            return runs[-1][1]

        low, high = bracket(peak, criterion.threshold, guess / unit, 1, most)
        found = Crossing(low, math.nan, converged=high < math.inf)
        if low > 0 and high < math.inf:
            found = find_crossing(
                lambda count: peak(count) / criterion.threshold,
                low,
                high,
                most,
                precision,
                (min_runs, max_runs),
            )

    criterion.warn_if_unbounded(low * unit, high * unit)
    if not found.converged and high < math.inf:
        warn(
            f"After {len(runs)} runs the capacity is known to {found.error / found.place:.1%}, and precision={precision:g} "
            "asks for more. Larger networks scatter less."
        )
    exact = functools.partial(torch.tensor, dtype=torch.float64, device=rule.terms()[1].device)
    counts, peaks = exact(runs).mT
    return MeasuredCapacity(
        exact(found.place * unit), exact(found.error * unit), found.converged, counts * unit, peaks
    )


def _require_room(criterion: Criterion, neurons: int, most: int, max_load: float) -> None:
    if neurons < (fewest := math.ceil((_CLEAR / criterion.threshold) ** 2 - 1e-6)):
        raise ValueError(
            f"With neurons={neurons}, chance alone can reach threshold={criterion.threshold:g}. "
            f"Use {fewest:,} neurons or more, or a higher threshold."
        )
    if most < 2:
        raise ValueError(
            f"Up to a load of {max_load:g}, neurons={neurons} cannot store two sequences of length={criterion.length}. "
            "Add neurons."
        )


def _first_pattern(net: Network) -> Tensor:
    assert net.patterns is not None
    post = getattr(net, "post", None)  # a function of the patterns, or a low-rank network's own factor
    return net.cell.cue(
        post[..., 0, :] if isinstance(post, Tensor) else mapped(post, net.patterns[..., 0, :])
    )


@torch.no_grad()
def _last_peak(net: Network, state: Any, criterion: Criterion, seed: int, options: dict[str, Any]) -> float:
    """The run goes in pieces, since its length is not known and a deferred network reckons its memory by that."""
    length, shape = criterion.length, None if net.patterns is None else tuple(net.patterns.shape)
    if net.patterns is None or net.batch_shape.numel() > 1 or net.patterns.shape[-2] < length:
        raise ValueError(
            f"networks gave patterns of shape {shape}. Return one network that holds the first {length} or more."
        )
    readout = Readout(net.readout().seen[..., :length, :], None, decorrelate=False)
    record = {"cued": lambda _, now: readout.correlations(net.rates(now)).reshape(length)}
    seen: dict[float, np.ndarray] = {}
    is_over = False

    def look(time: float, records: dict[str, Tensor]) -> bool:
        nonlocal is_over
        seen[time] = records["cued"].numpy(force=True)
        times, correlations = np.array(list(seen)), np.array(list(seen.values()))
        is_over = criterion.is_over(times, correlations, net.tau, _CHANCE / math.sqrt(net.neurons))
        return is_over

    step = options.get("dt") or net.tau
    piece = math.ceil((length + 4) * net.tau / step) * step
    while not is_over:
        state = simulate(
            net, state, piece, save_every=SPACING * net.tau, record=record, until=look, seed=seed, **options
        )
    return float(np.nanmax([correlations[-1] for correlations in seen.values()]))
