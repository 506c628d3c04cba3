"""The block-reversal test: do some channels lead others?

Without a lead, correlations look the same backward in time. Reversing a block negates its antisymmetric lagged
correlation A and keeps all else, such as shared loudness, so each surrogate is a sum of the blocks' A with random signs.
"""

import copy
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory, _seeding
from hebbtorch.series.recording import Recording

LagWeights: TypeAlias = Mapping[int, float]  # the weight of each lag

MIN_BLOCKS = 8
_BLOCKS, _MAX_BLOCKS = 20, 40
_CHUNK = 2**21  # numbers in the surrogates that exist at one time
_LANCZOS = 40  # steps; the norm of a random 1000 × 1000 matrix is then right to about 1%
_TIE = 1e-9  # statistics that differ by less than this count as equal


class Blocks:
    """A recording cut into about twenty `pieces`, none across two trials or shorter than twice the `lag`.

    Each piece is a block, which a surrogate reverses or not. Of very many trials, several share a block,
    which bounds the memory. `groups` has the block of each piece, and `count` is the number of blocks.
    """

    def __init__(self, recording: Recording, lag: int = 1) -> None:
        total = len(recording.x)
        counts = [
            max(1, min(round(_BLOCKS * length / total), length // (2 * lag))) for length in recording.lengths
        ]
        pieces = [
            piece
            for trial, count in zip(recording.trials, counts, strict=True)
            for piece in trial.tensor_split(count)
        ]
        self.pieces = [piece for piece in pieces if len(piece) >= 2 * lag]
        self.count = min(len(self.pieces), _MAX_BLOCKS)
        self.groups = [k * self.count // len(self.pieces) for k in range(len(self.pieces))]
        self.median_length = sorted(map(len, self.pieces))[len(self.pieces) // 2] if self.pieces else 0

    def lags(self) -> list[int]:
        """The lags of a scan, spaced by about √2, up to half a typical piece."""
        spaced = (round(2 ** (k / 2)) for k in itertools.count())
        return sorted({1, *itertools.takewhile(lambda lag: 2 * lag <= self.median_length, spaced)})

    def compressed(self) -> Self:
        """These blocks in a basis of their samples' span, if that is smaller. Every norm stays the same."""
        result, joined = copy.copy(self), sum(map(len, self.pieces))
        if joined < self.pieces[0].shape[1]:
            result.pieces = list(
                torch.linalg.qr(torch.cat(self.pieces).mT).R.mT.split(list(map(len, self.pieces)))
            )
        return result

    def signs(self, surrogates: int, seed: int) -> Float[Tensor, "row block"]:
        """A row of ones, which stands for the data, and then a row of random signs for each surrogate."""
        like = self.pieces[0]
        drawn = _seeding.sample(_seeding.rademacher, seed, "reversals", (), (surrogates, self.count), like)
        return torch.cat([like.new_ones((1, self.count)), drawn])

    def antisymmetric(self, weights: LagWeights) -> Float[Tensor, "block channel channel"]:
        """Each block's share of A = Σ weight · (C − Cᵀ)/2, from the pairs within it."""
        like, samples = self.pieces[0], sum(map(len, self.pieces))
        shape = (self.count, like.shape[1], like.shape[1])
        _memory.require("The blocks' correlations", shape, like, "Pass fewer channels.", copies=1.5)
        parts = like.new_zeros(shape)
        for (lag, weight), (piece, group) in itertools.product(
            weights.items(), zip(self.pieces, self.groups, strict=True)
        ):
            if lag:
                scale = math.copysign(1, lag) * weight / (2 * samples)
                parts[group].addmm_(piece[abs(lag) :].mT, piece[: -abs(lag)], alpha=scale)
        for part in parts:
            part.copy_(part - part.mT)
        return parts


@dataclass(frozen=True)
class Verdict:
    """The result of testing several statistics at once.

    `scores` are the data's statistics, standardised. `bars` is what each statistic must exceed to be
    `significant`, given that all were tried.
    """

    p_value: float
    scores: Float[Tensor, " statistic"]
    significant: Tensor
    bars: Float[Tensor, " statistic"]


def judge(values: Float[Tensor, "row statistic"], level: float) -> Verdict:
    """Test the data, in the first row, against the surrogates in the others.

    Each statistic is standardised over all rows, and the largest of each row counts. So one p-value holds for
    all.
    """
    mean, deviation = values.mean(0), values.std(0, correction=0).clamp_min(_TIE * values.max())
    scores = ((values - mean) / deviation).nan_to_num(0)
    largest = scores.amax(1)
    bar = quantile(largest[1:], level) + _TIE
    p_value = int((largest >= largest[0] - _TIE).sum()) / len(values)
    return Verdict(p_value, scores[0], scores[0] > bar, mean + bar * deviation)


def quantile(surrogates: Tensor, level: float) -> float:
    """What the data must exceed for a p-value of `level` or less; infinite if there are too few surrogates."""
    rank = min(math.floor(level * (1 + len(surrogates)) + _TIE), len(surrogates))
    return surrogates.topk(rank).values[-1].item() if rank else math.inf


def signed_norms(
    parts: Float[Tensor, "block n n"], signs: Float[Tensor, "row block"]
) -> Float[Tensor, " row"]:
    """‖Σ ± parts‖₂ for each row of signs."""
    size = parts.shape[-1]
    sums = ((rows @ parts.flatten(1)).view(-1, size, size) for rows in signs.split(max(1, _CHUNK // size**2)))
    # Channels that are copies of each other leave only rounding, which must tie.
    return torch.cat([_skew_norm(each) for each in sums]).clamp_min(_TIE)


def _skew_norm(matrices: Tensor) -> Tensor:
    """The spectral norm of each antisymmetric matrix.

    It is exact for small ones. Large ones take Lanczos' method, whose tridiagonal matrix has a zero diagonal
    here.
    """
    size = matrices.shape[-1]
    if size <= 2 * _LANCZOS:
        return torch.linalg.eigvalsh(matrices.mT @ matrices)[:, -1].clamp_min(0).sqrt()
    vector = _seeding.sample(_seeding.gaussian, 0, "lanczos", (), (1, size), matrices).expand(
        len(matrices), 1, -1
    )
    vector, before, off_diagonal = vector / vector.norm(dim=-1, keepdim=True), torch.zeros_like(vector), []
    for _ in range(_LANCZOS):
        image = torch.baddbmm(before, vector, matrices)
        off_diagonal.append(image.norm(dim=-1, keepdim=True))
        before, vector = vector * off_diagonal[-1], image / off_diagonal[-1].clamp_min(1e-300)
    return torch.linalg.eigvalsh(torch.cat(off_diagonal, -1)[:, 0].diag_embed(-1))[:, -1]
