"""Do some of a recording's channels lead others, with what period, and in which order?"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch._errors import ConvergenceError
from hebbtorch._precision import no_autocast
from hebbtorch._warnings import warn
from hebbtorch.model.rules import LagRule, Rule, shift_and_add
from hebbtorch.series.guide import null_law
from hebbtorch.series.recording import Recording, doubts, standardised, whitened
from hebbtorch.series.reversal import FEWEST_BLOCKS, Blocks, Weights, judge, quantile, signed_norms
from hebbtorch.series.waves import CrossSpectrum, fundamental_first
from hebbtorch.spectra.decomposing import decompose
from hebbtorch.theory.boundary import Boundary
from hebbtorch.theory.law import SpectralLaw


class Scan(NamedTuple):
    """‖A‖ at each lag that was tried, and what it must exceed there, given that all were. A rule counts as lag 0."""

    lags: Int[Tensor, " lag"]
    strengths: Float[Tensor, " lag"]
    bars: Float[Tensor, " lag"]


@dataclass(frozen=True, repr=False, eq=False)
class LaggedSpectrum:
    """The spectrum of the lagged correlation matrix C at `lag`, and the waves in the recording.

    `outliers`, `periods` and `modes` have an entry for each significant wave: its eigenvalue of C, its period in samples,
    and its channels, which take part as |mode[i]| · cos(2πt/period + angle(mode[i])), so a larger angle leads. The
    strongest wave is first, or its fundamental if it is a harmonic. `order` lists the channels from the earliest in
    that wave, and is there even if it is only chance.

    A wave is an eigenvalue of iA above `threshold`, where A is the antisymmetric part of the filtered data's
    correlation. Without a test, `p_value` and `threshold` are NaN and `notes` says why. `boundary` is the large-N
    law of independent channels, a guide and no test.
    """

    eigenvalues: Complex[Tensor, " channel"]
    p_value: float
    threshold: float
    outliers: Complex[Tensor, " outlier"]
    periods: Float[Tensor, " outlier"]
    modes: Complex[Tensor, "outlier channel"]
    law: SpectralLaw
    notes: list[str]
    # The defaults are what the first release's pickles stand for.
    lag: int | Rule | None = None
    test: str = "shifted surrogates"
    scan: Scan | None = None
    order: Int[Tensor, " channel"] | None = None
    rate: float | None = None

    @property
    def periods_in_seconds(self) -> Float[Tensor, " outlier"]:
        """NaN if the sampling `rate` is not known."""
        return self.periods / (self.rate or math.nan)

    @functools.cached_property
    def boundary(self) -> Boundary:
        """Traced on first use, since it can take longer than the test."""
        try:
            return self.law.boundary()
        except ConvergenceError as error:  # the test stands without its guide
            warn(f"{error} The boundary is left out.")
            return Boundary([], [], math.nan)

    def __repr__(self) -> str:
        verdict = f"lag={self.lag}, p_value={self.p_value:.3g}, outliers={len(self.outliers)}"
        return f"LaggedSpectrum(channels={len(self.eigenvalues)}, {verdict})"


@torch.no_grad()
@no_autocast
def lagged_spectrum(
    values: ArrayLike,
    lag: int | str | Rule = 1,
    *,
    surrogates: int = 199,
    level: float = 0.05,
    seed: int | None = None,
    white: bool = False,
    power: ArrayLike | None = None,
    rate: float | None = None,
) -> LaggedSpectrum:
    """Eigenvalues of C = Σ weight · (1/T) Σₜ x[t + lag] x[t]ᵀ for standardised x, and a test for leads between channels.

    The test reverses blocks of the recording at random. Its p-value holds for all waves and all scanned lags together.

    Args:
        values: (T, N), or trials: (trials, T, N), or a list of arrays (T, N) of any lengths. C takes each as cyclic.
        lag: A number of samples, "auto" to scan them, or a rule that weights several.
        surrogates: How many to draw; the least p-value is 1/(1 + surrogates). 0 skips the test.
        level: The false-alarm rate that sets the threshold.
        white: Draw the boundary for white channels, and not for the recording's mean power spectrum.
        power: Draw it for this power spectrum, given at evenly spaced frequencies from 0 up to 2π.
        rate: Samples in a second, for `periods_in_seconds`.
    """
    recording = standardised(values)
    given = _weights(lag, max(recording.lengths))
    surrogates, level = _checks.integer("surrogates", surrogates, minimum=0), _checks.positive("level", level)
    if level >= 1:
        raise ValueError(f"level={level:g} is not a false-alarm rate. Pass a number between 0 and 1.")
    rate = None if rate is None else _checks.positive("rate", rate)
    blocks = Blocks(whitened(recording), max(map(abs, given or [1])))
    notes = doubts(recording) + _doubts_about_the_test(blocks, surrogates, level)
    for note in notes:  # before the work, which may be long if the data are the wrong way round
        warn(note)

    tried: dict[int, Weights] = {k: {k: 1.0} for k in blocks.lags()}
    if given:
        tried = {0 if isinstance(lag, Rule) else next(iter(given)): given}
    test = _Test(blocks, tried, surrogates if blocks.count >= FEWEST_BLOCKS else 0, level, seed)
    rule = lag if isinstance(lag, Rule) else LagRule(tried[test.lag])
    law = null_law(recording, rule, white, power)
    eigenvalues, vectors = decompose(torch.linalg.eig, _correlation(recording, tried[test.lag]))

    spectrum = CrossSpectrum(recording)
    waves = [spectrum.wave(vector) for vector in test.vectors]
    if test.waves:
        waves = fundamental_first(waves, spectrum, blocks, test.signs, level)
    modes = torch.stack([wave.mode for wave in waves]) if waves else vectors.new_ones((1, len(vectors)))
    return LaggedSpectrum(
        eigenvalues=eigenvalues[eigenvalues.real.argsort(descending=True, stable=True)],
        p_value=test.p_value,
        threshold=test.threshold,
        outliers=_aligned(eigenvalues, vectors, [wave.vector for wave in waves[: test.waves]]),
        periods=recording.x.new_tensor([1 / wave.frequency for wave in waves[: test.waves]]),
        modes=modes[: test.waves],
        law=law,
        notes=notes,
        lag=lag if isinstance(lag, Rule) else test.lag,
        test="block reversal",
        scan=test.scan,
        order=modes[0].angle().argsort(descending=True, stable=True),
        rate=rate,
    )


class _Test:
    """`vectors` are the eigenvectors of iA at the `lag` to show: those of its `waves`, or else the strongest."""

    def __init__(
        self, blocks: Blocks, tried: dict[int, Weights], surrogates: int, level: float, seed: int | None
    ) -> None:
        self.p_value = self.threshold = math.nan
        self.lag, self.waves, self.vectors, self.scan = next(iter(tried)), 0, list[Tensor](), None
        if not blocks.count:
            return
        self.signs = blocks.signs(surrogates, _seeding.resolve(seed) if surrogates else 0)
        narrow = blocks.in_their_span()
        norms = torch.stack(
            [signed_norms(narrow.antisymmetric(each), self.signs) for each in tried.values()], -1
        )
        verdict = judge(norms, level)
        significant = bool(verdict.significant.any())
        if significant:
            shown = int((norms[0] * verdict.significant).argmax())
        else:
            shown = int((verdict.scores if surrogates else norms[0]).argmax())
        self.lag = list(tried)[shown]
        self.scan = Scan(torch.tensor(list(tried), device=norms.device), norms[0], verdict.bars)
        strengths, vectors = torch.linalg.eigh(1j * blocks.antisymmetric(tried[self.lag]).sum(0))
        if surrogates:
            self.p_value, self.threshold = verdict.p_value, quantile(norms[1:, shown], level)
        self.waves = max(1, int((strengths > self.threshold).sum())) if significant else 0
        self.vectors = list(vectors.mT.flip(0)[: max(1, self.waves)])


def _weights(lag: int | str | Rule, samples: int) -> dict[int, float]:
    """For each lag. None stand for a scan."""
    if isinstance(lag, str):
        if lag != "auto":
            raise ValueError(f"lag={lag!r} is unknown. Pass 'auto', a number of samples or a rule.")
        return {}
    lags, weights = (
        lag.terms() if isinstance(lag, Rule) else ([_checks.integer("lag", lag, minimum=None)], None)
    )
    if not any(lags) or max(map(abs, lags)) >= samples:
        raise ValueError(
            f"lag={lag} is zero or beyond the {samples} samples. Pass one from 1 to {samples - 1}."
        )
    return dict(zip(lags, [1.0] if weights is None else weights.tolist(), strict=True))


def _doubts_about_the_test(blocks: Blocks, surrogates: int, level: float) -> list[str]:
    if blocks.count < FEWEST_BLOCKS:
        return [
            f"There is no p-value: the test needs {FEWEST_BLOCKS} blocks of twice the lag, and the samples give "
            f"{blocks.count}. Use more samples or a shorter lag."
        ]
    if surrogates and level * (1 + surrogates) < 1 - 1e-9:
        return [
            f"{surrogates} surrogates cannot reach level {level:g}. Use {math.ceil(1 / level) - 1} or more."
        ]
    return []


def _correlation(recording: Recording, weights: Weights) -> Tensor:
    backward, factors = [-lag for lag in weights], recording.x.new_tensor(list(weights.values()))
    products = (shift_and_add(trial.mT, backward, factors, cyclic=True) @ trial for trial in recording.trials)
    return functools.reduce(torch.add, products) / len(recording.x)


def _aligned(eigenvalues: Tensor, eigenvectors: Tensor, vectors: list[Tensor]) -> Tensor:
    """For each vector, another of the eigenvalues from the real axis up: that whose eigenvector is most like it."""
    free, chosen = eigenvalues.imag >= 0, []
    for vector in vectors:
        likeness = torch.maximum((vector.conj() @ eigenvectors).abs(), (vector @ eigenvectors).abs())
        chosen.append(int((likeness * free).argmax()))
        free[chosen[-1]] = False
    return eigenvalues[chosen]
