"""Follow the peak of a run's overlaps along a sequence."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

_FADED = 0.05  # of the largest length that the vector of overlaps has had
_HOPS = 12  # so many tell a replay from noise
_WAITING = 4  # a first pattern that leads so many times as long as the others, and for half a lap, is being held by its cue


class Peak(NamedTuple):
    """The course of the largest |m|, for each member.

    Attributes:
        onset: The record at which the replay starts.
        position: In patterns from there, and negative backward.
        intact: From the onset until it jumps or fades.
        farthest: How far it gets meanwhile, up to one lap. It is there first at the time `arrival`.
        is_orderly: Whether there is a peak, and it stands still, takes over from a clear cue, or moves on in hops that are alike.
    """

    onset: Int[Tensor, "*batch"]
    position: Float[Tensor, "time *batch"]
    intact: Bool[Tensor, "time *batch"]
    farthest: Float[Tensor, "*batch"]
    arrival: Float[Tensor, "*batch"]
    has_faded: Bool[Tensor, "*batch"]
    is_orderly: Bool[Tensor, "*batch"]


def follow_peak(m: Float[Tensor, "time *batch pattern"], times: Float[Tensor, " time"]) -> Peak:
    length, column = m.shape[-1], (-1, *[1] * (m.ndim - 2))
    t, records = times.reshape(column), torch.arange(len(m), device=m.device).reshape(column)
    leader, strength = m.abs().argmax(-1), m.norm(dim=-1)
    hops = ((leader.diff(dim=0, prepend=leader[:1]) + length // 2) % length - length // 2).to(m.dtype)
    onset = _arrival_of_the_cue(strength, hops, records)
    hops = hops * (records > onset)
    position = hops.cumsum(0)

    is_early = (records >= onset) & (records < onset + 10)
    usual = (hops.abs() * is_early).sum(0) / is_early.sum(0)
    faded = strength.flip(0).cummax(0).values.flip(0) < _FADED * strength.amax(0)
    intact = ((hops.abs() > 4 + 4 * usual).cumsum(0) == 0) & ~faded
    travel = torch.where(intact, position.abs(), 0).clamp_max(length)
    farthest = travel.amax(0)
    arrival = torch.where((travel == farthest) & (records >= onset), t, torch.inf).amin(0)

    has_hopped = hops != 0
    judged = has_hopped & intact & ((t <= arrival) | (has_hopped.cumsum(0) <= _HOPS))
    is_still = ~(has_hopped & ~faded).any(0) | _mostly_leads(position, records >= onset)
    is_handed_on = _hands_on_a_cue(m.abs().amax(-1), strength, has_hopped, records >= onset)
    is_orderly = (strength.amax(0) > 0) & (is_still | is_handed_on | _are_alike(hops, judged, length))

    departure = torch.where(has_hopped, t, torch.inf).amin(0)
    dwell = (arrival - departure) / (farthest - 1)
    was_held = (farthest > 2) & (
        departure - times[onset] > torch.maximum(_WAITING * dwell, (arrival - departure) / 2)
    )
    onset = torch.where(was_held, (t < departure - dwell).sum(0).clamp(1, len(m)) - 1, onset)
    return Peak(onset, position, intact, farthest, arrival, faded[-1], is_orderly)


def _arrival_of_the_cue(strength: Tensor, hops: Tensor, records: Tensor) -> Tensor:
    """The first record, unless the run starts at rest or in noise, and the overlaps only later grow strong."""
    largest = strength.amax(0)
    strong = (strength >= largest / 2).int().argmax(0)
    early = hops * (records <= strong)
    travelled = early.abs().sum(0)
    was_replaying = (
        (strength[0] > 0)
        & (travelled >= 2)
        & (early.sum(0).abs() > 0.8 * travelled)
        & (early.abs().amax(0) <= 4)
    )
    return torch.where((strength[0] < largest / 4) & ~was_replaying, strong, 0)


def _mostly_leads(position: Tensor, counts: Tensor) -> Tensor:
    """Whether one pattern leads nearly all the time, as in a frozen state."""
    return ((position == position[-1]) & counts).sum(0) > 0.9 * counts.sum(0)


def _hands_on_a_cue(height: Tensor, strength: Tensor, has_hopped: Tensor, counts: Tensor) -> Tensor:
    """Whether one pattern first stands out as high as any ever does, and the next takes the lead while that is still strong."""
    top, taken = height.amax(0), has_hopped.cumsum(0)
    is_cued = (counts & (taken == 0) & (height >= 0.9 * top) & (height > 0.85 * strength)).any(0)
    return is_cued & (has_hopped & (taken == 1) & (height > 0.3 * top)).any(0)


def _are_alike(hops: Tensor, judged: Tensor, length: int) -> Tensor:
    """In noise they go anywhere. Fewer than three count only if each is to the next pattern."""
    count, sizes = judged.sum(0), hops * judged
    mean, travelled = sizes.sum(0) / count, sizes.abs().sum(0)
    spread = (((hops - mean) * judged).square().sum(0) / count).sqrt()
    return (
        (spread <= min(1 + length / 20, length / 5))
        & (sizes.sum(0).abs() >= 0.5 * travelled)
        & ((count >= 3) | (travelled == count))
    )
