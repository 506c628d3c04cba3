"""Numbers that summarise a run. Each takes records with time first, and keeps the batch axes."""

from __future__ import annotations

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.analysis.peak import follow_peak
from hebbtorch.analysis.records import as_record, evenly_spaced


def peak_overlap(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """Measure how strongly a run recalls any pattern at its end.

    Args:
        overlaps: A run's overlaps m with the patterns of one whole sequence, of shape `(T, *batch, P)`.
        times: The time of each record, of shape `(T,)`.

    Returns:
        The largest |m| over the patterns, averaged over the last quarter of the run, of shape `(*batch,)`.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(c=2, gamma=0), 500, num_patterns=3, seed=0)
        >>> run = ht.simulate(net, net.patterns[0], 0.1)
        >>> round(ht.peak_overlap(run.overlaps, run.times).item(), 2)  # m = tanh(2m)
        0.96
    """
    m, t = as_record("overlaps", overlaps, times)
    return m[t >= t[0] + 0.75 * (t[-1] - t[0])].abs().amax(-1).mean(0)


def replay_period(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """Measure the time that a replay takes for one lap of its sequence.

    The peak is the pattern with the largest |m|, and its speed is the least-squares slope of its position in the
    first lap. The fit starts when the replay does, which may be after a late or a long cue. It ends with the lap,
    or sooner if the peak dissolves and starts to jump.

    Args:
        overlaps: A run's overlaps m with the patterns of one whole sequence, of shape `(T, *batch, P)`.
        times: The time of each record, of shape `(T,)`.

    Returns:
        P over that speed, in the unit of `times` and of shape `(*batch,)`. It is NaN where nothing replays: where
        the peak moves fewer than two patterns, jumps about as in noise, or stands still for longer than it moved,
        and where the overlaps fade below 5% of their largest length before the lap ends.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 1000, num_patterns=10, seed=0)
        >>> run = ht.simulate(net, net.patterns[0], 0.12)
        >>> round(ht.replay_period(run.overlaps, run.times).item(), 2)  # about τ for each pattern
        0.1
    """
    m, t = as_record("overlaps", overlaps, times)
    peak, length = follow_peak(m, t), m.shape[-1]
    t, began = t.reshape(-1, *[1] * (m.ndim - 2)), t[peak.onset]
    standing_time = torch.where(peak.intact, t, began).amax(0) - peak.arrival
    stalled = (peak.farthest < length) & (standing_time > peak.arrival - began)
    fitted = (t >= began) & (t <= peak.arrival)
    centred = fitted * (t - (fitted * t).sum(0) / fitted.sum(0))
    speed = (centred * peak.position).sum(0) / centred.square().sum(0)
    died = peak.has_faded & (peak.farthest < length - 1)
    moving = (peak.farthest >= 2) & peak.is_orderly & ~stalled & ~died & m.isfinite().all(-1).all(0)
    return torch.where(moving, length / speed.abs(), torch.nan)


@no_autocast
def replay_speed(overlaps: ArrayLike, times: ArrayLike) -> Float[Tensor, "*batch"]:
    """Measure the speed of a replay in laps of its sequence. Unlike `replay_period`, it has a gradient.

    It follows the circular mean of m² over the patterns, from the time at which the replay starts. That mean sits
    at the peak while the replay is one compact bump.

    Args:
        overlaps: A run's overlaps m with the patterns of one whole sequence, of shape `(T, *batch, P)`.
        times: The time of each record, of shape `(T,)`.

    Returns:
        Laps in each unit of time, of shape `(*batch,)`. It is negative for a replay that runs backward, 0 for a
        bump that stands still, and NaN where there is no bump, as at rest or in noise.

    Examples:
        >>> backward = torch.eye(8).flip(0)  # the peak goes back by one of 8 patterns in each record
        >>> round(ht.replay_speed(backward, times=torch.arange(8)).item(), 3)
        -0.125
    """
    m, t = as_record("overlaps", overlaps, times)
    peak = follow_peak(m.detach(), t)
    return torch.where(peak.is_orderly, circular_mean_speed(m, t, peak.onset), torch.nan)


def circular_mean_speed(overlaps: Tensor, times: Tensor, onset: Tensor | int = 0) -> Float[Tensor, "*batch"]:
    """Compute the speed of the circular mean of m² from the record `onset` on, whether or not there is a bump."""
    m, count = overlaps, overlaps.shape[-1]
    angles = torch.arange(count, dtype=m.dtype, device=m.device) * (2 * torch.pi / count)
    centre = torch.complex(m.square() @ angles.cos(), m.square() @ angles.sin())
    is_counted = torch.arange(len(m) - 1, device=m.device).reshape(-1, *[1] * (m.ndim - 2)) >= onset
    turns = torch.where(is_counted, centre[1:] * centre[:-1].conj(), 1).angle()
    return turns.sum(0) / (2 * torch.pi * (times[-1] - times[onset]))


def decay_time(overlaps: ArrayLike, times: ArrayLike, level: float = 0.1) -> Float[Tensor, "*batch"]:
    """Measure how long a cue's trace lasts, as the time at which the summed overlap Σm has decayed.

    Args:
        overlaps: A run's overlaps m, of shape `(T, *batch, P)`. The first record must be that of the cue.
        times: The time of each record, of shape `(T,)`.
        level: The share of its first value below which Σm counts as gone.

    Returns:
        The time of the first record below that level, of shape `(*batch,)`. It is NaN if that never comes. It is
        also NaN if the start was no cue, which shows in that both Σm and the largest |m| later outgrow it.

    Examples:
        >>> ht.decay_time([[1.0], [0.5], [0.05]], times=[0, 1, 2])
        tensor(2.)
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
    """Compute the autocorrelation of a record of rates, averaged over the neurons and over time.

        C(lag) = ⟨rates(t) · rates(t + lag)⟩/N

    No mean is taken off, and the result is not divided by C(0).

    Args:
        rates: A record such as `run.rates`, of shape `(T, *batch, N)`. Cut off its transient first.
        times: Its T evenly spaced times. A first or last record that is out of step is dropped.
        max_lag: The longest lag, in the unit of `times`. None is half the record's duration.

    Returns:
        The lags from 0 up, of shape `(L,)`, and C at each, of shape `(L, *batch)`.

    Examples:
        >>> flipping = [[1.0], [-1.0], [1.0], [-1.0], [1.0]]
        >>> lags, values = ht.autocorrelation(flipping, times=[0, 1, 2, 3, 4])
        >>> lags, values.round()
        (tensor([0., 1., 2.]), tensor([ 1., -1.,  1.]))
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
    """Measure the Euclidean distance between two records of states, at each time.

    Args:
        states: A record such as `run.states`, of shape `(T, *batch, V·N)`.
        others: A second record at the same times, or anything that broadcasts with the first, such as one state.

    Returns:
        The distances, of shape `(T, *batch)`. They are not divided by √N.

    Examples:
        >>> ht.trajectory_distance([[0.0, 0.0], [3.0, 4.0]], [[0.0, 1.0], [0.0, 0.0]])
        tensor([1., 5.])
    """
    first = _checks.tensor("states", states, finite=False)
    second = _checks.tensor("others", others, dtype=first.dtype, device=first.device, finite=False)
    if first.ndim == 0 or first.shape[-1:] != second.shape[-1:]:
        raise ValueError(
            f"states has shape {tuple(first.shape)} and others {tuple(second.shape)}. Pass two alike."
        )
    _checks.broadcast("others", second.shape[:-1], first.shape[:-1])
    return torch.linalg.vector_norm(first - second, dim=-1)
