"""Sample the recall where the equations do not close, as the mean over large deferred networks.

A deferred network draws its couplings on demand, exactly in distribution, so it can be very large.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from hebbtorch import _seeding
from hebbtorch._warnings import warn
from hebbtorch.cells import Cell
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.meanfield.results import Curves
from hebbtorch.model.deferred import DeferredNetwork
from hebbtorch.model.rules import Rule

_MIN_NETWORKS, _FIRST_NEURONS, _NEURONS_AT_TINY_LOAD = 8, 2**13, 2**17
_NOTICEABLE = 0.01  # the least overlap at which a pattern counts as reached
_GROWTH = 0.2  # a further network has this share of all neurons so far
# One network may hold so many numbers, a gigabyte. It is fixed, so that a seed means the same on any machine.
_NUMBERS = 2**28
# A tolerance is given up if it needs more than `_MAX_EFFORT` networks of that size, but only once
# `_FAIR_TRIAL` of one has been sampled.
_MAX_EFFORT, _FAIR_TRIAL = 64, 0.5


class Sample(NamedTuple):
    """One network's records, and how many directions it explored."""

    neurons: int
    directions: int
    times: np.ndarray
    variance: np.ndarray
    overlaps: np.ndarray
    correlations: np.ndarray


@dataclass(frozen=True)
class Sampler:
    """Runs networks that start from `cue` · pattern + `jitter` · noise, and pools their records.

    They record `behind` patterns before the cued one, and `ahead` from it on. `run_options` go to `simulate`.
    """

    rule: Rule
    alpha: float
    length: int | None
    disorder: float
    cell: Cell
    tau: float
    distribution: str
    cue: float
    jitter: float
    behind: int
    ahead: int
    run_options: dict[str, Any]

    def sample(self, tolerance: float, seed: int | None) -> tuple[np.ndarray, Curves]:
        """The times and the mean curves. Larger networks are added until the error is within `tolerance`."""
        seeds = _seeds(seed)
        samples = [self._run(_FIRST_NEURONS, next(seeds)) for _ in range(_MIN_NETWORKS)]
        while True:
            curves, error = _pooled(samples, -self.behind)
            if (wider := self._widened(curves)) != self:
                return wider.sample(tolerance, seed)
            total, most = sum(each.neurons for each in samples), self._most_neurons(samples[-1].directions)
            if error <= tolerance:
                return samples[0].times, curves
            if total > _FAIR_TRIAL * most and total * (error / tolerance) ** 2 > _MAX_EFFORT * most:
                warn(
                    f"The sampled recall has a standard error of {error:.2g} after {total:,} neurons, and tolerance={tolerance:g} "
                    "would take too long. Shorten the duration, or raise the tolerance."
                )
                return samples[0].times, curves
            samples.append(self._run(min(round(_GROWTH * total), most), next(seeds)))

    def _widened(self, curves: Curves) -> Self:
        """A sampler that records twice as many patterns on each side whose last ones the recall has reached."""
        if self.length:
            return self
        is_reached = curves.above_chance() & (np.abs(curves.overlaps).max(0) > _NOTICEABLE)
        behind, ahead = bool(is_reached[:4].all()), bool(is_reached[-4:].all())
        return replace(self, behind=self.behind * (1 + behind), ahead=self.ahead * (1 + ahead))

    def _most_neurons(self, directions: int) -> int:
        """The size of the largest network that fits into `_NUMBERS` if it explores so many directions."""
        for_each_direction = 2 * (1 + self.alpha) + 2 * bool(self.disorder)
        working = 20 * (len(self.cell.variables) + self.alpha)
        return int(_NUMBERS / (self.behind + self.ahead + for_each_direction * directions + working))

    def _size(self, neurons: int) -> tuple[int, int]:
        """The numbers of neurons and of patterns for a network of about that size, at the right load.

        A network must hold at least the recorded patterns, so a tiny load comes out somewhat higher.
        """
        unit, fewest = self.length or 1, self.behind + self.ahead
        patterns = max(fewest, unit * round(self.alpha * neurons / unit))
        if patterns > self.alpha * max(2 * neurons, _NEURONS_AT_TINY_LOAD):
            return max(neurons, _NEURONS_AT_TINY_LOAD), patterns
        return round(patterns / self.alpha), patterns

    def _run(self, neurons: int, seed: int) -> Sample:
        (neurons, patterns), device = self._size(neurons), self.rule.terms()[1].device
        net = DeferredNetwork.random(
            copy.deepcopy(self.rule),
            neurons,
            num_patterns=patterns,
            explicit=self.behind + self.ahead,
            sequences=patterns // (self.length or patterns),
            cyclic=self.length is None,
            disorder=self.disorder,
            cell=copy.deepcopy(self.cell).to(device, torch.float32),
            tau=self.tau,
            distribution=self.distribution,
            seed=seed,
            dtype=torch.float32,
            device=device,
        )
        start = self.cue * net.patterns[self.behind]
        if self.jitter:
            start = start + self.jitter * _seeding.sample(
                _seeding.gaussian, seed, "jitter", (), (neurons,), start
            )
        run = simulate(
            net, start, record=["variance", "overlaps", "correlations"], seed=seed, **self.run_options
        )
        if not run.overlaps.isfinite().all():
            raise OverflowError
        records = (run.times, run.variance, run.overlaps, run.correlations.nan_to_num(0))
        return Sample(neurons, net.directions, *(each.double().numpy(force=True) for each in records))


def _pooled(samples: list[Sample], first: int) -> tuple[Curves, float]:
    """The mean curves, and the overlaps' largest standard error.

    A network's scatter falls as 1/√N, so it is weighted by its size.
    """

    def mean(values: list[np.ndarray]) -> np.ndarray:
        return np.asarray(np.average(values, 0, [each.neurons for each in samples]))

    overlaps = mean([each.overlaps for each in samples])
    errors = np.sqrt(mean([(each.overlaps - overlaps) ** 2 for each in samples]) / (len(samples) - 1))
    variance = mean([each.variance for each in samples])
    correlations = mean([each.correlations for each in samples])
    return Curves(variance, overlaps, correlations, first, errors), float(errors.max())


def _seeds(seed: int | None) -> Iterator[int]:
    stream = _seeding.streams(seed, "mean field", 1)[0]
    while True:
        yield int(stream.integers(2**62))
