"""Keep each connection of a low-rank J with some probability: written out, or as the synapses alone."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from hebbtorch import _checks, _memory, _seeding
from hebbtorch._warnings import warn
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.wiring import Wiring, index_dtype
from hebbtorch.model.sparse_input import BlockDiagonal

_AT_ONCE = 2**20  # synapses


def diluted_matrix(
    factors: LowRankFactors, keep: float, self_couplings: bool, disorder: float, seed: int | None
) -> Tensor:
    keep, disorder = _probability(keep), _checks.constant("disorder", disorder, or_zero=True)
    weight, shape = factors.matrix(), (factors.neurons, factors.neurons)
    if keep < 1:

        def survivors(stream: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
            return stream.random(shape) < keep

        flags = weight.new_empty(0, dtype=torch.bool)
        _memory.require("The dilution mask", weight.shape, flags, "Lower neurons or batch.")
        mask = _seeding.sample(survivors, seed, "dilution", factors.nets, shape, flags)
        weight.masked_fill_(mask.logical_not_(), 0).div_(keep)
    if disorder:
        _memory.require("The disorder", weight.shape, weight, "Lower neurons or batch.")
        drawn = _seeding.sample(_seeding.gaussian, seed, "disorder", factors.nets, shape, weight)
        weight.add_(drawn, alpha=disorder / math.sqrt(factors.neurons))
    if not self_couplings:
        weight.diagonal(dim1=-2, dim2=-1).zero_()
    return _owned(weight)


def diluted_synapses(
    factors: LowRankFactors, keep: float, self_couplings: bool, seed: int | None
) -> BlockDiagonal:
    keep, n, members = _probability(keep), factors.neurons, factors.nets.numel()
    expected = math.ceil(members * n * n * keep)
    _memory.require("Synapses", (expected,), factors.post, "Lower keep, neurons or batch.", copies=4)
    dtype = index_dtype(max(members * n, 2 * expected))
    counts, columns = np.zeros((members, n), np.int64), []
    for member, stream in enumerate(_seeding.streams(seed, "synapses", members)):
        for places in _survivors(stream, n * n, keep):
            rows, sources = np.divmod(places if self_couplings else places[places % (n + 1) != 0], n)
            if len(rows):
                counts[member, rows[0] : rows[-1] + 1] += np.bincount(rows - rows[0])
            columns.append(torch.from_numpy(sources + member * n).to(factors.post.device, dtype))
    if lonely := int((counts == 0).sum()):
        warn(
            f"keep={keep:g} gives each neuron {keep * n:.3g} inputs on average, and leaves {lonely:,} of "
            f"{counts.size:,} with none. Raise keep to {min(1, 30 / n):.2g} or more."
        )
    starts = torch.from_numpy(np.append(0, counts.cumsum())).to(factors.post.device, dtype)
    wiring = Wiring(starts, torch.cat(columns))
    del columns
    sides = (factors.post.mT, factors.mix(factors.pre.mT) / (n * keep))
    values = wiring.outer(*(factor.reshape(members * n, -1) for factor in sides))
    return BlockDiagonal(wiring, _owned(values), torch.Size([*factors.nets, n, n]))


def _survivors(stream: np.random.Generator, size: int, keep: float) -> Iterator[np.ndarray]:
    """Rising places below `size`. The gaps between them are geometric, so nothing is drawn for the others."""
    last, rate = -1, math.inf if keep == 1 else -math.log1p(-keep)
    while last < size:
        gaps = stream.standard_exponential(min(_AT_ONCE, 100 + round(1.1 * size * keep))) / rate
        places = last + (gaps.clip(max=size).astype(np.int64) + 1).cumsum()
        last = places[-1]
        yield places[: np.searchsorted(places, size)]


def _probability(keep: float) -> float:
    if (keep := _checks.constant("keep", keep)) > 1:
        raise ValueError(f"keep={keep:g} is not a probability. Pass a number above 0 and at most 1.")
    return keep


def _owned(values: Tensor) -> Tensor:
    """So that the network takes it without a copy."""
    return values if _checks.differentiated(values) else nn.Parameter(values, requires_grad=False)
