"""Numbers that summarise a run. Each takes records with time first, and keeps the batch axes."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.analysis.peak import follow_peak
from hebbtorch.analysis.records import as_record, evenly_spaced


def peak_overlap(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The largest |m| over patterns, averaged over the last quarter of the run."""
    m, t = as_record("overlaps", overlaps, times)
    return m[t >= t[0] + 0.75 * (t[-1] - t[0])].abs().amax(-1).mean(0)


def replay_period(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The time that the peak of |m| takes for one lap of the sequence, from its speed in the first lap.

    The speed is the least-squares slope of the peak's position. The fit starts when the replay does, which may be after a late or
    a long cue. It ends with the lap, or sooner if the peak dissolves and starts to jump. The result is NaN where nothing replays:
    where the peak moves fewer than two patterns, jumps about as in noise, stands still for longer than it moved, or fades for
    good before the lap's end. Pass the overlaps of one sequence.
    """
    m, t = as_record("overlaps", overlaps, times)
    peak, length = follow_peak(m, t), m.shape[-1]
    t, began = t.reshape(-1, *[1] * (m.ndim - 2)), t[peak.onset]
    stalled = (peak.farthest < length) & (
        torch.where(peak.intact, t, began).amax(0) - peak.arrival > peak.arrival - began
    )
    fitted = (t >= began) & (t <= peak.arrival)
    centred = fitted * (t - (fitted * t).sum(0) / fitted.sum(0))
    speed = (centred * peak.position).sum(0) / centred.square().sum(0)
    died = peak.has_faded & (peak.farthest < length - 1)
    moving = (peak.farthest >= 2) & peak.is_orderly & ~stalled & ~died & m.isfinite().all(-1).all(0)
    return torch.where(moving, length / speed.abs(), torch.nan)


@no_autocast
def replay_speed(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """Laps of the sequence in a unit of time, negative backward. Unlike `replay_period`, it has a gradient.

    It follows the circular mean of m², which sits at the peak while the replay is one compact bump, from the time at which the
    replay starts. It is 0 for a bump that stands still, and NaN where there is none, as at rest or in noise.
    """
    m, t = as_record("overlaps", overlaps, times)
    peak = follow_peak(m.detach(), t)
    return torch.where(peak.is_orderly, drift(m, t, peak.onset), torch.nan)


def drift(overlaps: Tensor, times: Tensor, onset: Tensor | int = 0) -> Float[Tensor, "*batch"]:
    """The speed of the circular mean of m² from the record `onset` on, whether or not there is a bump."""
    m, count = overlaps, overlaps.shape[-1]
    angles = torch.arange(count, dtype=m.dtype, device=m.device) * (2 * torch.pi / count)
    centre = torch.complex(m.square() @ angles.cos(), m.square() @ angles.sin())
    counts = torch.arange(len(m) - 1, device=m.device).reshape(-1, *[1] * (m.ndim - 2)) >= onset
    turns = torch.where(counts, centre[1:] * centre[:-1].conj(), 1).angle()
    return turns.sum(0) / (2 * torch.pi * (times[-1] - times[onset]))


def decay_time(overlaps: ArrayLike, times: ArrayLike, level: float = 0.1) -> Float[Tensor, "*batch"]:
    """The first saved time at which Σm has fallen below `level` times its start.

    It is NaN if that never comes, and if the start was no cue: if both Σm and the largest |m| later outgrow it.
    """
    m, t = as_record("overlaps", overlaps, times)
    share = m.sum(-1) / m[0].sum(-1)
    fallen = share < _checks.positive("level", level)
    height = m.abs().amax(-1)
    is_outgrown = ((fallen.cumsum(0) > 0) & (share.abs() > 1)).any(0) & (height[0] < 0.9 * height.amax(0))
    return torch.where(
        fallen.any(0) & ~is_outgrown & (m[0].sum(-1) != 0), t[fallen.int().argmax(0)], torch.nan
    )


def autocorrelation(
    rates: ArrayLike, times: ArrayLike, max_lag: float | None = None
) -> tuple[Float[Tensor, " lag"], Float[Tensor, "lag *batch"]]:
    """The lags, and ⟨Φ(r(t)) · Φ(r(t + lag))⟩/N averaged over t, from evenly spaced `rates`.

    Pass `net.activation(run.states)`, less any transient. `max_lag` is half the record by default.
    """
    x, t = evenly_spaced(*as_record("rates", rates, times))
    count, lags = len(t), t - t[0]
    longest = lags[-1] / 2 if max_lag is None else _checks.positive("max_lag", max_lag, or_zero=True)
    lags = lags[lags <= longest + lags[:2].sum() / 1000]
    spectra = (torch.fft.rfft(part, 2 * count, dim=0).abs().square().sum(-1) for part in x.split(256, -1))
    sums = torch.fft.irfft(sum(spectra), 2 * count, dim=0)[: len(lags)]
    pairs = count - torch.arange(len(lags), device=x.device).reshape(-1, *[1] * (x.ndim - 2))
    return lags, sums / (pairs * x.shape[-1])


def trajectory_distance(states: ArrayLike, others: ArrayLike) -> Float[Tensor, "time *batch"]:
    """The Euclidean distance between two records of states, at each time."""
    first = _checks.tensor("states", states, finite=False)
    second = _checks.tensor("others", others, dtype=first.dtype, device=first.device, finite=False)
    if first.ndim == 0 or first.shape[-1:] != second.shape[-1:]:
        raise ValueError(
            f"states has shape {tuple(first.shape)} and others {tuple(second.shape)}. Pass two alike."
        )
    _checks.broadcast("others", second.shape[:-1], first.shape[:-1])
    return torch.linalg.vector_norm(first - second, dim=-1)
