"""Does activity travel through a recording's channels in a cycle?"""

import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch._errors import ConvergenceError
from hebbtorch._precision import no_autocast
from hebbtorch.model.rules import LagRule, Rule, shift_and_add
from hebbtorch.series.surrogates import surrogate_rotations
from hebbtorch.spectra.eigen import decompose
from hebbtorch.theory.boundary import Boundary
from hebbtorch.theory.law import SpectralLaw

MAX_CHANNELS = 5000
_FEWEST_SAMPLES = 20  # for the test, which also needs two for each channel
_FREQUENCIES = 2039  # at which the symbol is sampled; a prime, so that no lag aliases to a few values


@dataclass(frozen=True, repr=False, eq=False)
class LaggedSpectrum:
    """The spectrum of a lagged correlation matrix, and the rotations in it.

    `outliers` are the eigenvalues whose imaginary part exceeds `threshold`, strongest first, one of each
    conjugate pair. Channel i takes part in one as |mode[i]| · cos(2πt/period + angle(mode[i])), so a larger
    angle leads; the strongest channel has angle 0. Without a test, `p_value` and `threshold` are NaN and
    `notes` says why. `boundary` is the large-N law of independent channels, a guide and no test.
    """

    eigenvalues: Complex[Tensor, " channel"]
    p_value: float
    threshold: float
    outliers: Complex[Tensor, " outlier"]
    periods: Float[Tensor, " outlier"]
    modes: Complex[Tensor, "outlier channel"]
    law: SpectralLaw
    notes: list[str]

    @functools.cached_property
    def boundary(self) -> Boundary:
        """Traced on first use, since it can take longer than the test."""
        try:
            return self.law.boundary()
        except ConvergenceError as error:  # the test stands without its guide
            warnings.warn(f"{error} The boundary is left out.", RuntimeWarning, stacklevel=3)
            return Boundary([], [], math.nan)

    def __repr__(self) -> str:
        return f"LaggedSpectrum(channels={len(self.eigenvalues)}, p_value={self.p_value:.3g}, outliers={len(self.outliers)})"


@torch.no_grad()
@no_autocast
def lagged_spectrum(
    values: ArrayLike,
    lag: int | Rule = 1,
    *,
    surrogates: int = 199,
    level: float = 0.05,
    seed: int | None = None,
    white: bool = False,
    power: ArrayLike | None = None,
) -> LaggedSpectrum:
    """Eigenvalues of C = Σ weight · (1/T) Σₜ x[t + lag] x[t]ᵀ, for `values` (T, N) standardised and taken as cyclic.

    The test's statistic is the largest |Im λ|, so its p-value and threshold hold for all eigenvalues together.

    Args:
        lag: A number of samples, or a rule that weights several.
        surrogates: How many to draw; the least p-value is 1/(1 + surrogates). 0 skips the test.
        level: The false-alarm rate that sets the threshold.
        white: Draw the boundary for white channels, and not for the recording's mean power spectrum.
        power: Draw it for this power spectrum, given at evenly spaced frequencies from 0 up to 2π.
    """
    x = _standardised(values)
    samples, channels = x.shape
    rule = lag if isinstance(lag, Rule) else LagRule({_checks.integer("lag", lag, minimum=None): 1.0})
    lags, weights = rule.terms()
    if not any(lags) or max(map(abs, lags)) >= samples:
        raise ValueError(
            f"lag={lag} is zero or beyond the {samples} samples. Pass one from 1 to {samples - 1}."
        )
    surrogates, level = _checks.integer("surrogates", surrogates, minimum=0), _checks.positive("level", level)
    if level >= 1:
        raise ValueError(f"level={level:g} is not a false-alarm rate. Pass a number between 0 and 1.")
    law = _null_law(x, rule, white, power)

    weights = weights.to(x)
    correlation = shift_and_add(x.mT, [-lag for lag in lags], weights, cyclic=True) @ x / samples
    eigenvalues, vectors = decompose(torch.linalg.eig, correlation)
    p_value = threshold = math.nan
    notes = _broken_assumptions(x)
    if samples < (needed := max(_FEWEST_SAMPLES, 2 * channels)):
        notes.append(
            f"There is no p-value: the test needs {needed} samples for {channels} channels, and there are {samples}."
        )
    elif surrogates:
        rounding = 1e-9 * eigenvalues.abs().max()  # a real spectrum must tie with real surrogates
        null = (
            surrogate_rotations(x, lags, weights, surrogates, seed)
            .clamp_min(rounding)
            .sort(descending=True)
            .values
        )
        p_value = (1 + int((null >= eigenvalues.imag.max()).sum())) / (1 + surrogates)
        rank = math.floor(level * (1 + surrogates) + 1e-9)
        threshold = null[min(rank, surrogates) - 1].item() if rank else math.inf
        if not rank:
            notes.append(
                f"{surrogates} surrogates cannot reach level {level:g}. Use {math.ceil(1 / level) - 1} or more."
            )
    for note in notes:
        warnings.warn(note, RuntimeWarning, stacklevel=4)

    strongest = eigenvalues.imag.argsort(descending=True)[: int((eigenvalues.imag > threshold).sum())]
    periods, modes = _rotations(x, vectors.mT[strongest])
    falling = eigenvalues[eigenvalues.real.argsort(descending=True, stable=True)]
    return LaggedSpectrum(falling, p_value, threshold, eigenvalues[strongest], periods, modes, law, notes)


def _standardised(values: ArrayLike) -> Tensor:
    x = _checks.tensor(
        "values",
        values.to_numpy() if hasattr(values, "to_numpy") else values,
        dtype=torch.float64,
        finite=False,
    )
    if x.ndim != 2 or len(x) < 3 or not 2 <= x.shape[1] <= MAX_CHANNELS:
        raise ValueError(
            f"values has shape {tuple(x.shape)}. Pass (samples, channels), with 3 or more samples and 2 to "
            f"{MAX_CHANNELS} channels; transpose it if the rows are channels."
        )
    _memory.require("Working copies of a recording", x.shape, x, "Pass fewer samples or channels.", copies=10)
    if not _checks.all_finite(x):
        row, column = (~x.isfinite()).nonzero()[0].tolist()
        raise ValueError(
            f"values[{row}, {column}] is NaN or infinite. Interpolate or drop it; read_series can."
        )
    spread = x.amax(0) - x.amin(0)
    if not spread.all():
        raise ValueError(
            f"Channel {int(spread.argmin())} of values is constant, so it has no correlations. Drop it."
        )
    centred = (x - x.mean(0)).div_(spread)
    return centred.div_(centred.square().mean(0).sqrt())


def _broken_assumptions(x: Tensor) -> list[str]:
    samples, channels = x.shape
    ramp = torch.linspace(-1, 1, samples, dtype=x.dtype, device=x.device)
    trending = (ramp @ x).square() / (samples * ramp.square().sum()) > 0.3
    # A channel that takes a tenth of the recording to forget is a random walk, as far as the test can tell.
    drifting = x.diff(dim=0).square().mean(0) / 2 < min(0.1, 10 / samples)
    notes = []
    if samples >= _FEWEST_SAMPLES and (count := int((trending | drifting).sum())):
        notes.append(
            f"{count} of {channels} channels have a strong trend or drift, and the test assumes steady ones. "
            "Take differences or log returns (transform=difference or log_return)."
        )
    if max(_FEWEST_SAMPLES, 2 * channels) <= samples < max(100, 4 * channels):
        notes.append(
            f"{samples} samples are very few for {channels} channels, so only a strong rotation can show."
        )
    return notes


def _null_law(x: Tensor, rule: Rule, white: bool, power: ArrayLike | None) -> SpectralLaw:
    """C is J/α with the samples as patterns, α = T/N, and the symbol S(θ)Λ(θ) for a power spectrum S."""
    samples, channels = x.shape
    if power is not None:
        spectrum = _checks.tensor("power", power, dtype=torch.float64, device="cpu").numpy(force=True)
        if white or spectrum.ndim != 1 or not spectrum.any() or spectrum.min() < 0:
            raise ValueError(
                "power must be a list of values from 0 up, not all zero. Pass that, or white=True, not both."
            )
    elif white:
        spectrum = np.ones(1)
    else:
        periodogram = sum(torch.fft.fft(part, dim=0).abs().square().sum(-1) for part in x.split(16, -1))
        width = max(1, 60 / channels, samples / _FREQUENCIES)  # some 200 values in each estimate
        spectrum = scipy.ndimage.gaussian_filter1d(
            torch.as_tensor(periodogram, device="cpu").numpy(), width, mode="wrap"
        )
    turns = np.arange(_FREQUENCIES) / _FREQUENCIES
    sampled = np.interp(turns, np.arange(len(spectrum)) / len(spectrum), spectrum, period=1)
    symbol = rule.symbol(2 * np.pi * turns).to(x.device) * x.new_tensor(sampled / sampled.mean())
    return SpectralLaw.from_symbol(symbol * channels / samples, samples / channels)


def _rotations(x: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Each mode's period, and the mode turned forward in time.

    An eigenvalue's angle is no guide to the period. The mode's time course has more power at its frequency
    than at minus that, while noise has the same at both, so we take the peak of the smoothed difference.
    """
    samples, periods, modes = len(x), x.new_empty(len(vectors)), torch.empty_like(vectors)
    for index, vector in enumerate(vectors):
        power = (
            torch.fft.fft(torch.complex(x @ vector.real, -x @ vector.imag)).abs().square().numpy(force=True)
        )
        excess, width = power - np.roll(power[::-1], 1), math.sqrt(samples) / 4
        for _ in range(2):  # a slow rotation needs a narrower window than the first
            smooth = scipy.ndimage.gaussian_filter1d(excess, width, mode="wrap")
            peak = 1 + int(np.abs(smooth[1 : (samples + 1) // 2]).argmax())
            width = min(width, peak / 5)
        mode = vector if smooth[peak] > 0 else vector.conj()
        periods[index], modes[index] = samples / peak, mode * mode[mode.abs().argmax()].sgn().conj()
    return periods, modes
