"""Numbers that summarise a run. Each takes records with time first, and keeps the batch axes."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast

_FADED = 0.05  # of the largest length that the vector of overlaps has had


def peak_overlap(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The largest |m| over patterns, averaged over the last quarter of the run."""
    m, t = _record("overlaps", overlaps, times)
    return m[t >= t[0] + 0.75 * (t[-1] - t[0])].abs().amax(-1).mean(0)


def replay_period(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """The time that the peak of |m| takes for one lap of the sequence, from its speed in the first lap.

    The speed is the least-squares slope of the peak's position. The fit ends with the lap, or sooner if
    the peak dissolves and starts to jump. The result is NaN where nothing replays: where the peak moves fewer
    than two patterns, stands still for longer than it moved, or fades for good before the lap's end.
    Pass the overlaps of one sequence.
    """
    m, t = _record("overlaps", overlaps, times)
    length = m.shape[-1]
    t = t.reshape(-1, *[1] * (m.ndim - 2))
    peak = m.abs().argmax(-1)
    hops = ((peak.diff(dim=0, prepend=peak[:1]) + length // 2) % length - length // 2).to(m.dtype)
    position = hops.cumsum(0)

    intact = (hops.abs() > 4 + 4 * hops[:10].abs().mean(0)).cumsum(0) == 0
    strength = m.norm(dim=-1)
    faded = strength.flip(0).cummax(0).values.flip(0) < _FADED * strength.amax(0)
    intact &= ~faded
    travel = torch.where(intact, position.abs(), 0).clamp_max(length)
    farthest = travel.amax(0)
    arrival = torch.where(travel == farthest, t, torch.inf).amin(0)
    stalled = (farthest < length) & (torch.where(intact, t, t[0]).amax(0) - arrival > arrival - t[0])

    fitted = t <= arrival
    centred = fitted * (t - (fitted * t).sum(0) / fitted.sum(0))
    speed = (centred * position).sum(0) / centred.square().sum(0)
    died = faded[-1] & (farthest < length - 1)
    moving = (farthest >= 2) & ~stalled & ~died & m.isfinite().all(-1).all(0)
    return torch.where(moving, length / speed.abs(), torch.nan)


@no_autocast
def replay_speed(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """Laps of the sequence in a unit of time, negative backward. Unlike `replay_period`, it has a gradient.

    It follows the circular mean of m², which sits at the peak while the replay is one compact bump.
    """
    m, t = _record("overlaps", overlaps, times)
    angles = torch.arange(m.shape[-1], dtype=m.dtype, device=m.device) * (2 * torch.pi / m.shape[-1])
    centre = torch.complex(m.square() @ angles.cos(), m.square() @ angles.sin())
    return (centre[1:] * centre[:-1].conj()).angle().sum(0) / (2 * torch.pi * (t[-1] - t[0]))


def decay_time(overlaps: ArrayLike, times: ArrayLike, level: float = 0.1) -> Float[Tensor, "*batch"]:
    """The first saved time at which Σm has fallen below `level` times its start; NaN if it never does."""
    m, t = _record("overlaps", overlaps, times)
    fallen = m.sum(-1) / m[0].sum(-1) < _checks.positive("level", level)
    return torch.where(fallen.any(0), t[fallen.int().argmax(0)], torch.nan)


def autocorrelation(
    rates: ArrayLike, times: ArrayLike, max_lag: float | None = None
) -> tuple[Float[Tensor, " lag"], Float[Tensor, "lag *batch"]]:
    """The lags, and ⟨Φ(r(t)) · Φ(r(t + lag))⟩/N averaged over t, from evenly spaced `rates`.

    Pass `net.activation(run.states)`, less any transient. `max_lag` is half the record by default.
    """
    x, t = _record("rates", rates, times)
    if len(t) > 3 and t[1] - t[0] < 0.999 * (t[2] - t[1]):  # a continued run may start between two steps
        x, t = x[1:], t[1:]
    gaps = t.diff()
    uneven = (gaps - gaps[:1]).abs() > 1e-3 * gaps[:1] + 4 * torch.finfo(t.dtype).eps * t[-1].abs()
    if len(t) < 2 or uneven[:-1].any():
        raise ValueError("times is not an evenly spaced series. Pass two or more records from one run.")
    count = len(t) - int(uneven[-1])  # the end of a run may fall between two records
    lags = t[:count] - t[0]
    longest = lags[-1] / 2 if max_lag is None else _checks.positive("max_lag", max_lag, or_zero=True)
    lags = lags[lags <= longest + gaps[0] / 1000]
    spectra = (
        torch.fft.rfft(part, 2 * count, dim=0).abs().square().sum(-1) for part in x[:count].split(256, -1)
    )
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


def _record(name: str, values: ArrayLike, times: ArrayLike) -> tuple[Tensor, Tensor]:
    record = _checks.tensor(name, values, finite=False)
    record = record.to(
        torch.promote_types(record.dtype, torch.float32)
    )  # half precision cannot tell times apart
    t = _checks.tensor("times", times, dtype=record.dtype, device=record.device)
    if record.ndim < 2 or t.shape != record.shape[:1] or record.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(record.shape)} and times has {tuple(t.shape)}. "
            "Pass a record of shape (T, *batch, n) and its T times, in that order."
        )
    return record, t
