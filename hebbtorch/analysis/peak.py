"""Follow the peak of a run's overlaps along a sequence.

The peak, or leader, is the pattern with the largest |m|. A hop is its move from one record to the next, in patterns
and the short way round. The strength is the length of the vector of overlaps.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

_FADED = 0.05  # the overlaps have faded once their strength stays below this share of its maximum
_HOPS = 12  # so many hops are enough to tell a replay from noise
# A first pattern is being held by its cue if it leads this many times as long as the others, and for half a lap.
_WAITING = 4


class Peak(NamedTuple):
    """The course of the peak, for each member.

    Attributes:
        onset: The index of the record at which the replay starts.
        position: How many patterns the peak has moved since then, negative if backward.
        intact: Whether, by each record, the peak has neither jumped nor faded.
        farthest: How far it gets while it is intact, up to one lap.
        arrival: The time at which it first gets that far.
        has_faded: Whether the overlaps have faded by the last record.
        is_orderly: Whether the peak is more than noise: it stands still, takes over from a clear cue, or moves in
            hops that are alike.
    """

    onset: Int[Tensor, "*batch"]
    position: Float[Tensor, "time *batch"]
    intact: Bool[Tensor, "time *batch"]
    farthest: Float[Tensor, "*batch"]
    arrival: Float[Tensor, "*batch"]
    has_faded: Bool[Tensor, "*batch"]
    is_orderly: Bool[Tensor, "*batch"]


def follow_peak(m: Float[Tensor, "time *batch pattern"], times: Float[Tensor, " time"]) -> Peak:
    """Trace the peak of the overlaps `m`, and judge when a replay starts and how far it gets."""
    length, column = m.shape[-1], (-1, *[1] * (m.ndim - 2))
    t, records = times.reshape(column), torch.arange(len(m), device=m.device).reshape(column)
    leader, strength = m.abs().argmax(-1), m.norm(dim=-1)
    hops = ((leader.diff(dim=0, prepend=leader[:1]) + length // 2) % length - length // 2).to(m.dtype)
    onset = _arrival_of_the_cue(strength, hops, records)
    hops = hops * (records > onset)
    position = hops.cumsum(0)

    # The peak is intact until it fades, or hops much further than it did in its first ten records.
    is_early = (records >= onset) & (records < onset + 10)
    usual_hop = (hops.abs() * is_early).sum(0) / is_early.sum(0)
    faded = strength.flip(0).cummax(0).values.flip(0) < _FADED * strength.amax(0)
    intact = ((hops.abs() > 4 + 4 * usual_hop).cumsum(0) == 0) & ~faded
    travel = torch.where(intact, position.abs(), 0).clamp_max(length)
    farthest = travel.amax(0)
    arrival = torch.where((travel == farthest) & (records >= onset), t, torch.inf).amin(0)

    has_hopped = hops != 0
    judged = has_hopped & intact & ((t <= arrival) | (has_hopped.cumsum(0) <= _HOPS))
    is_still = ~(has_hopped & ~faded).any(0) | _mostly_leads(position, records >= onset)
    is_handed_on = _hands_on_a_cue(m.abs().amax(-1), strength, has_hopped, records >= onset)
    is_orderly = (strength.amax(0) > 0) & (is_still | is_handed_on | _are_alike(hops, judged, length))

    # If a long cue held the first pattern, the replay starts one usual dwell before the peak leaves it.
    departure = torch.where(has_hopped, t, torch.inf).amin(0)
    dwell = (arrival - departure) / (farthest - 1)
    was_held = (farthest > 2) & (
        departure - times[onset] > torch.maximum(_WAITING * dwell, (arrival - departure) / 2)
    )
    onset = torch.where(was_held, (t < departure - dwell).sum(0).clamp(1, len(m)) - 1, onset)
    return Peak(onset, position, intact, farthest, arrival, faded[-1], is_orderly)


def _arrival_of_the_cue(strength: Tensor, hops: Tensor, records: Tensor) -> Tensor:
    """Find the record at which the cue arrives.

    That is the first, unless the run starts at rest or in noise. Then it is the first with half the largest strength.
    A replay that was already under way, and only grew, still counts from the first.
    """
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


def _mostly_leads(position: Tensor, is_counted: Tensor) -> Tensor:
    """Whether one pattern leads nearly all the time, as in a frozen state."""
    return ((position == position[-1]) & is_counted).sum(0) > 0.9 * is_counted.sum(0)


def _hands_on_a_cue(height: Tensor, strength: Tensor, has_hopped: Tensor, is_counted: Tensor) -> Tensor:
    """Whether the first leader is a clear cue, and the second takes over while the overlaps are still strong.

    A clear cue is nearly as high as any |m| ever gets, and makes up most of the strength.
    """
    top, hops_so_far = height.amax(0), has_hopped.cumsum(0)
    is_cued = (is_counted & (hops_so_far == 0) & (height >= 0.9 * top) & (height > 0.85 * strength)).any(0)
    return is_cued & (has_hopped & (hops_so_far == 1) & (height > 0.3 * top)).any(0)


def _are_alike(hops: Tensor, judged: Tensor, length: int) -> Tensor:
    """Whether the `judged` hops agree in size and direction, unlike those of noise.

    Fewer than three count only if each goes to a neighbouring pattern.
    """
    count, sizes = judged.sum(0), hops * judged
    mean, travelled = sizes.sum(0) / count, sizes.abs().sum(0)
    spread = (((hops - mean) * judged).square().sum(0) / count).sqrt()
    return (
        (spread <= min(1 + length / 20, length / 5))
        & (sizes.sum(0).abs() >= 0.5 * travelled)
        & ((count >= 3) | (travelled == count))
    )
