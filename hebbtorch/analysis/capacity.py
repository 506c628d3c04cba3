"""The largest load at which networks of a given size recall a sequence to its end, by simulating them."""

from __future__ import annotations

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
from hebbtorch.model.readout import Readout, apply_to_patterns
from hebbtorch.model.rules import Rule

_NETWORK_OPTIONS = ("activation", "tau", "form", "cell", "distribution", "dtype", "device")
# Correlations, in units of 1/√N. Up to the first they count as noise, and the second is the lowest threshold allowed.
_CHANCE, _CLEAR = 3.0, 4.0


@dataclass(frozen=True, repr=False, eq=False)
class MeasuredCapacity:
    """The capacity of simulated networks, as `measure_capacity` returns it. Its tensors are in float64.

    Attributes:
        capacity: The load α = P/N at which the networks' mean peak falls to the threshold. It is 0 if no load
            recalls the sequence, and a lower bound if the highest load still does.
        standard_error: The standard error of `capacity`, from the scatter between networks. It does not cover
            their finite size. It is NaN in the two cases above, where the search found no crossing.
        converged: False if `max_runs` came before the precision was reached, or if the highest load still recalls.
        loads: The load of each network that was run, of shape `(runs,)`.
        peaks: Each one's highest correlation with the last pattern of the cued sequence, of shape `(runs,)`.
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
    """Measure the largest load at which networks of a given size recall a sequence to its end.

    Each run draws a new network that stores many open sequences, and cues the first pattern of one. The run's peak
    is the highest correlation of the rates with that sequence's last pattern. The capacity is the load α, counting
    all patterns, at which the mean peak is `threshold`. Unlike `capacity`, this works for any rule.

    The search first brackets the load within a factor of two. It then samples the ends and the centre of a window,
    and fits a parabola to the logarithms of the load and the mean peak. Where recall fails abruptly, the window
    narrows to the load at which half of the networks succeed. It assumes that recall, once lost, does not return
    at a higher load. Loads are whole numbers of sequences, and small networks read somewhat high.

    Args:
        rule: A `DeepHebbianRule` or a `LagRule`.
        length: The number of patterns in each sequence, 2 or more.
        neurons: The number of neurons N. It must be at least (4/`threshold`)², or chance could reach the threshold.
        threshold: The correlation with the last pattern that counts as recall, above 0 and below 1.
        precision: The search stops once the capacity's standard error is this share of it.
        networks: A function that builds one network, such as `HebbianNetwork.random`. It gets the rule and the
            neurons, then `num_patterns`, `sequences`, `cyclic`, `seed` and any network options by name. None
            builds a `DeferredNetwork` of Gaussian patterns.
        cue: A function from a network to the state that it starts from. None starts from its first pattern.
        guess: The first load to try.
        max_load: The highest load to try.
        min_runs: The fewest runs that the fit must rest on, 4 or more.
        max_runs: About the most runs after the bracket is found. Reaching it gets a warning.
        patience: A run is given up once no further pattern has taken the lead for this long, in the unit of
            `tau`. None is 50τ. Raise it for a rule so slow that one step takes longer.
        seed: Seeds the networks and any noise. None draws from torch's global stream.
        progress: Whether to show a count of the runs.
        **options: `activation`, `tau`, `form`, `cell`, `distribution`, `dtype` and `device` go to the networks.
            All others go to `simulate`, such as `method`, `dt` and `noise`.

    Returns:
        A `MeasuredCapacity`, with the `capacity`, its `standard_error`, and the `loads` and `peaks` of all runs.

    Raises:
        MemoryError: If a network or its run would not fit in memory.

    Examples:
        >>> found = ht.measure_capacity(
        ...     ht.DeepHebbianRule(0, 2), length=3, neurons=400, threshold=0.5, precision=0.2, min_runs=4,
        ...     networks=ht.HebbianNetwork.random, method="map", seed=0,
        ... )
        >>> round(found.capacity.item(), 1), found.converged
        (1.8, True)
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"rule is a {type(rule).__name__}. Pass a DeepHebbianRule or a LagRule.")
    criterion, neurons = Criterion.checked(length, threshold, patience), _checks.integer("neurons", neurons)
    precision = _checks.positive("precision", precision)
    min_runs = _checks.integer("min_runs", min_runs, minimum=4)
    guess = _checks.positive("guess", guess)
    max_runs = _checks.integer("max_runs", max_runs, minimum=min_runs)
    unit = criterion.length / neurons  # the load of one sequence; the search counts in sequences
    most = math.floor(_checks.positive("max_load", max_load) / unit)
    _require_room(criterion, neurons, most, max_load)
    draw = functools.partial(
        networks or functools.partial(DeferredNetwork.random, explicit=length, distribution="gaussian"),
        **{name: options.pop(name) for name in _NETWORK_OPTIONS if name in options},
    )
    seeds, runs = _seeding.streams(seed, "capacity", 1)[0], list[tuple[float, float]]()

    with tqdm(desc="capacity", unit=" runs", disable=not progress, leave=False) as bar:

        def peak(sequences: float) -> float:
            count, run_seed = round(sequences), int(seeds.integers(2**62))
            net = draw(
                rule,
                neurons,
                num_patterns=count * criterion.length,
                sequences=count,
                cyclic=False,
                seed=run_seed,
            )
            runs.append((count, _last_peak(net, (cue or _first_pattern)(net), criterion, run_seed, options)))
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
    as_double = functools.partial(torch.tensor, dtype=torch.float64, device=rule.terms()[1].device)
    counts, peaks = as_double(runs).mT
    return MeasuredCapacity(
        as_double(found.place * unit), as_double(found.error * unit), found.converged, counts * unit, peaks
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
    """Return the default cue, which is the cell's start for post(ξ) of the first pattern."""
    assert net.patterns is not None
    post = getattr(net, "post", None)  # a function of the patterns, or a low-rank network's own factor
    return net.cell.cue(
        post[..., 0, :] if isinstance(post, Tensor) else apply_to_patterns(post, net.patterns[..., 0, :])
    )


@torch.no_grad()
def _last_peak(net: Network, state: Any, criterion: Criterion, seed: int, options: dict[str, Any]) -> float:
    """Run one recall until it is over, and return the highest correlation with the sequence's last pattern.

    The run goes in pieces. Its length is not known beforehand, and a deferred network checks its memory for the whole
    duration that it is asked for.
    """
    length, shape = criterion.length, None if net.patterns is None else tuple(net.patterns.shape)
    if net.patterns is None or net.batch_shape.numel() > 1 or net.patterns.shape[-2] < length:
        raise ValueError(
            f"networks gave patterns of shape {shape}. Return one network that holds the first {length} or more."
        )
    readout = Readout(net.readout().presynaptic[..., :length, :], None, decorrelate=False)
    record = {"cued": lambda _, now: readout.correlations(net.rates(now)).reshape(length)}
    seen: dict[float, np.ndarray] = {}
    is_over = False

    def has_ended(time: float, records: dict[str, Tensor]) -> bool:
        nonlocal is_over
        seen[time] = records["cued"].numpy(force=True)
        times, correlations = np.array(list(seen)), np.array(list(seen.values()))
        is_over = criterion.is_over(times, correlations, net.tau, _CHANCE / math.sqrt(net.neurons))
        return is_over

    step = options.get("dt") or net.tau
    piece = math.ceil((length + 4) * net.tau / step) * step
    while not is_over:
        state = simulate(
            net,
            state,
            piece,
            save_every=SPACING * net.tau,
            record=record,
            until=has_ended,
            seed=seed,
            **options,
        )
    return float(np.nanmax([correlations[-1] for correlations in seen.values()]))
