"""The large-N law of independent channels, which is drawn beside a spectrum as a guide and is no test."""

import numpy as np
import scipy
import torch

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.model.rules import Rule
from hebbtorch.series.recording import Recording
from hebbtorch.theory.law import SpectralLaw

_FREQUENCIES = 2039  # at which the symbol is sampled; a prime, so that no lag aliases to a few values


def null_law(recording: Recording, rule: Rule, white: bool, power: ArrayLike | None) -> SpectralLaw:
    """The law of the lagged correlation C, if the channels were independent.

    C is a Hebbian J divided by α, with the samples as patterns and α = T/N. Its symbol is S(θ)Λ(θ), for the
    channels' power spectrum S.
    """
    x, (samples, channels) = recording.x, recording.x.shape
    if power is not None:
        spectrum = _checks.tensor("power", power, dtype=torch.float64, device="cpu").numpy(force=True)
        if white or spectrum.ndim != 1 or not spectrum.any() or spectrum.min() < 0:
            raise ValueError(
                "power must be a list of values from 0 up, not all zero. Pass that, or white=True, not both."
            )
    elif white:
        spectrum = np.ones(1)
    else:
        spectrum = _mean_power(recording)
    turns = np.arange(_FREQUENCIES) / _FREQUENCIES
    sampled = np.interp(turns, np.arange(len(spectrum)) / len(spectrum), spectrum, period=1)
    symbol = rule.symbol(2 * np.pi * turns).to(x.device) * x.new_tensor(sampled / sampled.mean())
    return SpectralLaw.from_symbol(symbol * channels / samples, samples / channels)


def _mean_power(recording: Recording) -> np.ndarray:
    """The channels' mean periodogram, smoothed, at evenly spaced frequencies from 0 up to 2π."""
    size, (samples, channels) = max(recording.lengths), recording.x.shape
    parts = (part for trial in recording.trials for part in trial.split(max(16, 2**20 // size), -1))
    periodogram = sum(torch.fft.fft(part, size, dim=0).abs().square().sum(-1) for part in parts)
    # This width averages some 200 values into each estimate.
    width = max(size / samples * max(1, 60 / channels), size / _FREQUENCIES)
    return scipy.ndimage.gaussian_filter1d(
        torch.as_tensor(periodogram, device="cpu").numpy(), width, mode="wrap"
    )
