"""Turn a network's factors into a dense or sparse J: apply the populations, then the dilution, then Dale's law."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from hebbtorch import _checks, _memory, _seeding
from hebbtorch._warnings import warn
from hebbtorch.couplings.base import Workload
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.wiring import Wiring, index_dtype
from hebbtorch.model.background import Background
from hebbtorch.model.populations import Populations, checked_populations
from hebbtorch.model.sparse_input import BlockDiagonal

_AT_ONCE = 2**20  # synapses


@dataclass
class WiringPlan:
    """J as its `factors` and its `background`, and the arguments that `to_dense` and `to_sparse` share."""

    factors: LowRankFactors
    background: Background | None
    keep: float
    self_couplings: bool
    populations: Populations | None
    dale: bool
    seed: int | None

    def __post_init__(self) -> None:
        self.keep = _probability(self.keep)
        self.populations = checked_populations(self.populations, self.factors.neurons)
        self.signs: Tensor | None = None  # the sign of each sending neuron, under Dale's law
        if self.dale:
            if self.populations is None:
                raise ValueError(
                    "dale=True takes each sender's sign from the populations' mean. Pass populations= too."
                )
            self.signs = self.populations.spread(self.populations.signs, self.factors.neurons).to(
                self.factors.post
            )

    def matrix(self, disorder: float) -> Tensor:
        """Build the dense J."""
        disorder = _checks.positive_constant("disorder", disorder, or_zero=True)
        weight, neurons = self.factors.matrix(), self.factors.neurons
        if self.background is not None:
            weight += self.background.operator(Workload(differentiable=True)).matrix()
        if self.populations is not None:
            self._apply_populations(weight, self.populations)
        if self.keep < 1:

            def survivors(stream: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
                return stream.random(shape) < self.keep

            mask = self._draw("dilution", survivors, weight.new_empty(0, dtype=torch.bool))
            weight.masked_fill_(mask.logical_not_(), 0).div_(self.keep)
        if disorder:
            weight.add_(
                self._draw("disorder", _seeding.gaussian, weight), alpha=disorder / math.sqrt(neurons)
            )
        if not self.self_couplings:
            weight.diagonal(dim1=-2, dim2=-1).zero_()
        if self.signs is not None:
            weight.masked_fill_((weight < 0) == (self.signs > 0), 0)
        return _as_parameter(weight)

    def _draw(self, purpose: str, draw: _seeding.Draw, like: Tensor) -> Tensor:
        """Draw a random number for each entry of J."""
        nets, shape = self.factors.nets, (self.factors.neurons, self.factors.neurons)
        _memory.require(f"The {purpose}", (*nets, *shape), like, "Lower neurons or batch.")
        return _seeding.sample(draw, self.seed, purpose, nets, shape, like)

    def _apply_populations(self, weight: Tensor, populations: Populations) -> None:
        """Scale each block of `weight` in place, and add its mean and its disorder."""
        neurons = self.factors.neurons
        drawn = (
            self._draw("population disorder", _seeding.gaussian, weight)
            if populations.disorder.any()
            else None
        )
        blocks = list(populations.slices(neurons).values())
        tables = populations.synapse_terms(neurons).tolist()
        for receivers, row in zip(blocks, tables, strict=True):
            for senders, (scale, deviation, mean) in zip(blocks, row, strict=True):
                block = weight[..., receivers, senders].mul_(scale).add_(mean)
                if drawn is not None:
                    block.add_(drawn[..., receivers, senders], alpha=deviation)

    def synapses(self) -> BlockDiagonal:
        """Build the sparse J, computing only the entries that survive the dilution."""
        factors, wiring = self.factors, self._wiring()
        sides = (factors.post.mT, factors.mix(factors.pre.mT) / (factors.neurons * self.keep))
        values = wiring.outer(*(factor.reshape(wiring.size, -1) for factor in sides))
        if self.background is not None:
            values = values + self.background.at(wiring) / self.keep
        if self.populations is not None:
            values = self._apply_populations_to_synapses(wiring, values, self.populations)
        if self.signs is not None:
            has_senders_sign = values.detach() * self.signs[wiring.columns % factors.neurons] > 0
            wiring, values = _select_synapses(wiring, values, has_senders_sign)
        return BlockDiagonal(
            wiring, _as_parameter(values), torch.Size([*factors.nets, factors.neurons, factors.neurons])
        )

    def _wiring(self) -> Wiring:
        """Draw which synapses survive the dilution."""
        keep, like, n, members = self.keep, self.factors.post, self.factors.neurons, self.factors.nets.numel()
        expected = math.ceil(members * n * n * keep)
        has_factors_alone = self.populations is None and self.background is None
        _memory.require(
            "Synapses",
            (expected,),
            like,
            "Lower keep, neurons or batch.",
            copies=4 if has_factors_alone else 10,
        )
        dtype = index_dtype(max(members * n, 2 * expected))
        counts, columns = np.zeros((members, n), np.int64), []
        for member, stream in enumerate(_seeding.streams(self.seed, "synapses", members)):
            for places in _surviving_indices(stream, n * n, keep):
                if not self.self_couplings:
                    places = places[places % (n + 1) != 0]  # the diagonal of a flattened matrix
                rows, sources = np.divmod(places, n)
                if len(rows):
                    counts[member, rows[0] : rows[-1] + 1] += np.bincount(rows - rows[0])
                columns.append(torch.from_numpy(sources + member * n).to(like.device, dtype))
        if without_inputs := int((counts == 0).sum()):
            warn(
                f"keep={keep:g} gives each neuron {keep * n:.3g} inputs on average, and leaves {without_inputs:,} of "
                f"{counts.size:,} with none. Raise keep to {min(1, 30 / n):.2g} or more."
            )
        starts = torch.from_numpy(np.append(0, counts.cumsum())).to(like.device, dtype)
        return Wiring(starts, torch.cat(columns))

    def _apply_populations_to_synapses(
        self, wiring: Wiring, values: Tensor, populations: Populations
    ) -> Tensor:
        """Scale each synapse by the populations that it joins, and add their mean and disorder.

        The synapses onto one population of one member lie side by side, and are taken a piece at a time.
        """
        neurons, members = self.factors.neurons, self.factors.nets.numel()
        tables = populations.synapse_terms(neurons).to(values) / values.new_tensor([1, self.keep, self.keep])
        population_of = populations.spread(values.new_tensor(range(len(populations))), neurons).long()
        edges, pieces = populations.edges(neurons), []
        for member, stream in enumerate(_seeding.streams(self.seed, "population disorder", members)):
            starts = [int(wiring.starts[member * neurons + edge]) for edge in edges]
            for table, first, last in zip(tables, starts, starts[1:], strict=False):
                parts = (each[first:last].split(_AT_ONCE) for each in (wiring.columns, values))
                for columns, own in zip(*parts, strict=True):
                    scale, deviation, added = table[population_of[columns % neurons]].unbind(-1)
                    if populations.disorder.any():
                        normals = torch.from_numpy(_seeding.gaussian(stream, (len(own),))).to(own)
                        added = added + deviation * normals
                    pieces.append(scale * own + added)
        return torch.cat(pieces)


def _select_synapses(wiring: Wiring, values: Tensor, kept: Tensor) -> tuple[Wiring, Tensor]:
    """Return the wiring and the values of the synapses that are `kept`."""
    before = nn.functional.pad(kept.cumsum(0, dtype=wiring.starts.dtype), (1, 0))
    return Wiring(before[wiring.starts], wiring.columns[kept]), values[kept]


def _surviving_indices(stream: np.random.Generator, size: int, keep: float) -> Iterator[np.ndarray]:
    """Yield, in rising blocks, the indices below `size` that each survive with the probability `keep`.

    The gaps between survivors are geometric, so nothing is drawn for the others.
    """
    last, rate = -1, math.inf if keep == 1 else -math.log1p(-keep)
    while last < size:
        gaps = stream.standard_exponential(min(_AT_ONCE, 100 + round(1.1 * size * keep))) / rate
        places = last + (gaps.clip(max=size).astype(np.int64) + 1).cumsum()
        last = places[-1]
        yield places[: np.searchsorted(places, size)]


def _probability(keep: float) -> float:
    if (keep := _checks.positive_constant("keep", keep)) > 1:
        raise ValueError(f"keep={keep:g} is not a probability. Pass a number above 0 and at most 1.")
    return keep


def _as_parameter(values: Tensor) -> Tensor:
    """Wrap new weights as a frozen parameter, which a network takes without a copy. Those in a graph stay as they are."""
    return values if _checks.differentiated(values) else nn.Parameter(values, requires_grad=False)
