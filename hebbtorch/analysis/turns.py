"""When each pattern leads, and for how long."""

from __future__ import annotations

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch._checks import ArrayLike
from hebbtorch.analysis.records import as_record


class _Turns(NamedTuple):
    """Each pattern's first turn in the lead, which is a stretch of records in which its |m| is the largest.

    Attributes:
        sizes: |m|, of shape (T, *batch, P).
        times: The time of each record.
        during: Whether each record is in each pattern's first turn.
        first: The index of the turn's first record.
        after: The index of the record after its last.
    """

    sizes: Tensor
    times: Tensor
    during: Tensor
    first: Tensor
    after: Tensor


def peak_times(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch pattern"]:
    """Find when each pattern peaks, during its first turn in the lead.

    A pattern leads while its |m| is the largest. A peak between two records is placed by a parabola.

    Args:
        overlaps: A run's overlaps or correlations m, of shape `(T, *batch, P)`.
        times: The time of each record, of shape `(T,)`.

    Returns:
        The time of each pattern's highest |m| in that turn, of shape `(*batch, P)`. It is NaN for a pattern that
        never leads, or that is still rising when the record ends.

    Examples:
        >>> t = torch.linspace(0, 4, 41)
        >>> bumps = torch.exp(-((t[:, None] - torch.tensor([1.0, 2.0, 3.0])) ** 2))
        >>> ht.peak_times(bumps, t).round(decimals=2)
        tensor([1., 2., 3.])
    """
    sizes, t, during, _, _ = _first_turns(overlaps, times)
    top = sizes.where(during, -1).argmax(0)
    (before, at, after), (early, now, late) = _around(sizes, t, top, (-1, 0, 1))
    rise, fall = (at - before) / (now - early), (after - at) / (late - now)
    is_summit = (rise >= 0) & (fall < 0)
    vertex = (early + now + (late - early) * rise / (rise - fall)) / 2
    return torch.where(is_summit, vertex, now).where(during.any(0) & (top < len(t) - 1), torch.nan)


def dwell_times(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch pattern"]:
    """Measure how long each pattern's first turn in the lead lasts.

    A pattern leads while its |m| is the largest. A change of the lead is placed where the two curves cross.

    Args:
        overlaps: A run's overlaps or correlations m, of shape `(T, *batch, P)`.
        times: The time of each record, of shape `(T,)`.

    Returns:
        The durations, in the unit of `times` and of shape `(*batch, P)`. One is NaN for a pattern that never leads,
        or whose turn outlasts the record.

    Examples:
        >>> t = torch.linspace(0, 4, 41)
        >>> bumps = torch.exp(-((t[:, None] - torch.tensor([1.0, 2.0, 3.0])) ** 2))
        >>> ht.dwell_times(bumps, t).round(decimals=2)  # the lead changes at 1.5 and 2.5
        tensor([1.5000, 1.0000,    nan])
    """
    sizes, t, during, first, after = _first_turns(overlaps, times)
    heights, leaders = sizes.max(-1, keepdim=True)
    # Between each two records, how far the old leader is ahead at the first, and the new one at the second.
    ahead = heights[:-1] - sizes[:-1].gather(-1, leaders[1:])
    behind = heights[1:] - sizes[1:].gather(-1, leaders[:-1])
    t = t.reshape(-1, *[1] * (sizes.ndim - 1))
    crossings = t[:-1] + t.diff(dim=0) * (ahead / (ahead + behind)).nan_to_num(0.5)
    changes = torch.cat([t[:1].expand_as(heights[:1]), crossings, torch.full_like(heights[:1], torch.nan)])
    begins, ends = (changes.expand(-1, *first.shape).gather(0, each[None])[0] for each in (first, after))
    return (ends - begins).where(during.any(0), torch.nan)


def _first_turns(overlaps: ArrayLike, times: ArrayLike) -> _Turns:
    m, t = as_record("overlaps", overlaps, times)
    sizes = m.abs()
    heights, leaders = sizes.max(-1, keepdim=True)
    leads = (leaders == torch.arange(m.shape[-1], device=m.device)) & (heights > 0)
    has_begun = leads.cumsum(0) > 0
    during = has_begun & ((has_begun & ~leads).cumsum(0) == 0)
    first = during.int().argmax(0)
    after = first + during.sum(0)
    # A turn that a divergence cuts short has no known peak or length, so it is left out.
    was_lost = heights.isnan().any(0) & (after == heights.isfinite().sum(0))
    return _Turns(sizes, t, during & ~was_lost, first, after)


def _around(sizes: Tensor, t: Tensor, records: Tensor, offsets: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return |m| and the time at those `offsets` from each of the `records`, clamped to the ends of the run."""
    places = torch.stack([(records + offset).clamp(0, len(t) - 1) for offset in offsets])
    return sizes.gather(0, places), t[places]
