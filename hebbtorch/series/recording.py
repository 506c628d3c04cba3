"""A recording as the analysis takes it: checked, standardised, and with its trials end to end."""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike

MAX_CHANNELS = 5000


class Recording(NamedTuple):
    """The samples `x` of all trials end to end, and the number of samples in each trial."""

    x: Float[Tensor, "sample channel"]
    lengths: list[int]

    @property
    def trials(self) -> tuple[Tensor, ...]:
        return self.x.split(self.lengths)


def standardised(values: ArrayLike) -> Recording:
    """Check the recording, and give each channel mean 0 and variance 1.

    That is done over all trials together, so that a response which repeats from trial to trial stays.
    """
    ragged = isinstance(values, list | tuple) and len(values) > 0 and getattr(values[0], "ndim", 0) == 2
    given: Any = values if ragged else [values]
    parts = [_checks.tensor("values", part, dtype=torch.float64, finite=False) for part in given]
    trials = list(parts[0]) if not ragged and parts[0].ndim == 3 else parts
    shapes = sorted({tuple(part.shape) for part in parts})
    regular = len({trial.shape[1:] for trial in trials}) == 1 and trials[0].ndim == 2
    if not regular or max(map(len, trials)) < 3 or not 2 <= trials[0].shape[1] <= MAX_CHANNELS:
        raise ValueError(
            f"values has shape {' and '.join(map(str, shapes[:3]))}. Pass (samples, channels) or trials of that, with "
            f"3 or more samples and 2 to {MAX_CHANNELS} channels; transpose it if the rows are channels."
        )
    for number, trial in enumerate(trials):
        if not _checks.all_finite(trial):
            place = (~trial.isfinite()).nonzero()[0].tolist()
            if ragged or parts[0].ndim == 3:
                place.insert(0, number)
            raise ValueError(f"values{place} is NaN or infinite. Interpolate or drop it; read_series can.")
    lengths = [len(trial) for trial in trials if len(trial)]
    shape = (sum(lengths), trials[0].shape[1])
    _memory.require(
        "Working copies of a recording", shape, trials[0], "Pass fewer samples or channels.", copies=6
    )
    x = torch.cat(trials)
    spread = x.amax(0) - x.amin(0)
    if not spread.all():
        raise ValueError(
            f"Channel {int(spread.argmin())} of values is constant, so it has no correlations. Drop it."
        )
    return Recording(_unit_variance(x.div_(spread)), lengths)


def whitened(recording: Recording) -> Recording:
    """Filter each trial as x[t] − ρ x[t − 1], where ρ is the channels' mean correlation at lag 1.

    This shortens their memory. Since all channels pass the same filter, it adds no lead.
    """
    trials = [trial for trial in recording.trials if len(trial) > 1]
    rho = float(sum(trial[1:].flatten() @ trial[:-1].flatten() for trial in trials))
    rho /= sum(trial[1:].numel() for trial in trials)
    y = Recording(
        recording.x.new_empty((sum(len(trial) - 1 for trial in trials), recording.x.shape[1])),
        [len(trial) - 1 for trial in trials],
    )
    for trial, out in zip(trials, y.trials, strict=True):
        torch.sub(trial[1:], trial[:-1], alpha=rho, out=out)
    _unit_variance(y.x)
    return y


def _unit_variance(x: Tensor) -> Tensor:
    """Standardise each column in place."""
    x.sub_(x.mean(0))
    return x.div_((torch.linalg.vector_norm(x, dim=0) / np.sqrt(len(x))).clamp_min(1e-12))


def doubts(recording: Recording) -> list[str]:
    """Sentences on what makes a verdict on this recording hard to trust."""
    x, (samples, channels) = recording.x, recording.x.shape
    notes = []
    if samples < channels:
        notes.append(
            f"There are {channels} channels and only {samples} samples. If the rows are channels, transpose them "
            "(transpose=true)."
        )
    elif 20 <= samples < max(100, 4 * channels):
        notes.append(
            f"{samples} samples are very few for {channels} channels, so only a strong lead can show."
        )
    if len(recording.lengths) == 1 and samples >= 20:
        ramp = torch.linspace(-1, 1, samples, dtype=x.dtype, device=x.device)
        trending = (ramp @ x).square() / (samples * ramp.square().sum()) > 0.3
        # A channel that takes a tenth of the recording to forget is a random walk, as far as the test can tell.
        forgetting = torch.linalg.vector_norm(x.diff(dim=0), dim=0).square() / (2 * samples)  # 1 − ρ
        drifting = forgetting < min(0.1, 10 / samples)
        if count := int((trending | drifting).sum()):
            notes.append(
                f"{count} of {channels} channels have a strong trend or drift, and the test assumes steady ones. "
                "Take differences or log returns (transform=difference or log_return)."
            )
    return notes
