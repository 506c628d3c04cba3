"""Numbers that summarise a run. Each takes records with time first, and keeps the batch axes."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


def peak_overlap(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The largest |m| over patterns, averaged over the last quarter of the run."""
    m, t = _record("overlaps", overlaps, times)
    return m[t >= t[0] + 0.75 * (t[-1] - t[0])].abs().amax(-1).mean(0)


def replay_period(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The time that the peak of |m| takes for one lap of the sequence, from its speed in the first lap.

    The speed is the least-squares slope of the peak's position. The fit ends with the lap, or sooner if
    the peak dissolves and starts to jump. The result is NaN where recall is static: where the peak moves
    fewer than two patterns, or stands still for longer than it moved. Pass the overlaps of one sequence.
    """
    m, t = _record("overlaps", overlaps, times)
    length = m.shape[-1]
    t = t.reshape(-1, *[1] * (m.ndim - 2))
    peak = m.abs().argmax(-1)
    hops = ((peak.diff(dim=0, prepend=peak[:1]) + length // 2) % length - length // 2).to(m.dtype)
    position = hops.cumsum(0)

    intact = (hops.abs() > 4 + 4 * hops[:10].abs().mean(0)).cumsum(0) == 0
    travel = torch.where(intact, position.abs(), 0).clamp_max(length)
    farthest = travel.amax(0)
    arrival = torch.where(travel == farthest, t, torch.inf).amin(0)
    stalled = (farthest < length) & (torch.where(intact, t, t[0]).amax(0) - arrival > arrival - t[0])

    fitted = t <= arrival
    centred = fitted * (t - (fitted * t).sum(0) / fitted.sum(0))
    speed = (centred * position).sum(0) / centred.square().sum(0)
    moving = (farthest >= 2) & ~stalled & m.isfinite().all(-1).all(0)
    return torch.where(moving, length / speed.abs(), torch.nan)


def _record(name: str, values: ArrayLike, times: ArrayLike) -> tuple[Tensor, Tensor]:
    record = _checks.tensor(name, values, finite=False)
    t = _checks.tensor("times", times, dtype=record.dtype, device=record.device)
    if record.ndim < 2 or t.shape != record.shape[:1] or record.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(record.shape)} and times has {tuple(t.shape)}. "
            "Pass a record of shape (T, *batch, n) and its T times, in that order."
        )
    return record, t
