"""Do some of a recording's channels lead others, with what period, and in which order?"""

from __future__ import annotations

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
from hebbtorch.series.reversal import MIN_BLOCKS, Blocks, LagWeights, judge, quantile, signed_norms
from hebbtorch.series.waves import CrossSpectrum, fundamental_first
from hebbtorch.spectra.decomposing import decompose
from hebbtorch.theory.boundary import Boundary
from hebbtorch.theory.law import SpectralLaw


class Scan(NamedTuple):
    """The strength of the leads at each lag that `lagged_spectrum` tried.

    Attributes:
        lags: The lags in samples, `(lag,)`. A rule that weights several counts as lag 0.
        strengths: The test's statistic at each, `(lag,)`: the largest singular value of the antisymmetric
            part of the lagged correlation.
        bars: What each strength must exceed to be significant, given that all lags were tried, `(lag,)`. They
            are not finite if there were too few surrogates.
    """

    lags: Int[Tensor, " lag"]
    strengths: Float[Tensor, " lag"]
    bars: Float[Tensor, " lag"]


@dataclass(frozen=True, repr=False, eq=False)
class LaggedSpectrum:
    """The spectrum of a recording's lagged correlation matrix C, the test for leads, and the waves.

    A wave is a pattern of activity that travels across the channels. It is an eigenvalue of iA above
    `threshold`, where A is the antisymmetric part of the filtered recording's lagged correlation. `outliers`,
    `periods` and `modes` have an entry for each significant wave. The strongest is first, or its fundamental
    if it is a harmonic.

    Attributes:
        eigenvalues: The complex eigenvalues of C, `(channel,)`, the rightmost first.
        p_value: The probability of leads so strong if there were none, for all waves and all lags that were
            tried together. It is NaN without a test.
        threshold: The surrogates' quantile at `lag`, which a wave must exceed. It is NaN without a test.
        outliers: For each wave, the eigenvalue of C whose eigenvector is most like it, `(wave,)`.
        periods: The period of each wave in samples, `(wave,)`.
        modes: The complex amplitude of each channel in each wave, `(wave, channel)`. Channel i takes part as
            `abs(mode[i]) · cos(2πt/period + angle(mode[i]))`, so a larger angle leads.
        law: The large-N law of C for independent channels. It is a guide and no test, since correlations at
            equal times put eigenvalues far outside it.
        notes: Sentences on what makes the verdict hard to trust, or on why there is none.
        lag: The lag of C in samples, or the rule that was given. After a scan it is the significant lag with
            the strongest leads, or if there is none, the lag that came nearest.
        test: The name of the test behind `p_value`, which is `"block reversal"`. A pickle that names no test
            loads as `"shifted surrogates"`, with None for `lag` and the fields below.
        scan: The strength of the leads at each lag that was tried, or None if the recording is too short for
            any block.
        order: The channels from the earliest to the latest in the first wave, `(channel,)`. It is there even
            if no wave is significant, and is then only chance.
        rate: The samples in a second, or None if it was not given.
    """

    eigenvalues: Complex[Tensor, " channel"]
    p_value: float
    threshold: float
    outliers: Complex[Tensor, " outlier"]
    periods: Float[Tensor, " outlier"]
    modes: Complex[Tensor, "outlier channel"]
    law: SpectralLaw
    notes: list[str]
    # These defaults describe pickles that lack the fields.
    lag: int | Rule | None = None
    test: str = "shifted surrogates"
    scan: Scan | None = None
    order: Int[Tensor, " channel"] | None = None
    rate: float | None = None

    @property
    def periods_in_seconds(self) -> Float[Tensor, " outlier"]:
        """The period of each wave in seconds, `(wave,)`, or NaN if `rate` is None."""
        return self.periods / (self.rate or math.nan)

    @functools.cached_property
    def boundary(self) -> Boundary:
        """The boundary of `law`, traced on first use. If that fails it has no curves, with a warning."""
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
    """Test whether some channels of a recording lead others, and find the waves that they form.

    Each channel is standardised over all trials together. The spectrum is that of the lagged correlation

        C = Σ weight · (1/T) Σₜ x[t + lag] x[t]ᵀ

    which takes each trial as cyclic. Without a lead, correlations look the same backward in time. So the test
    filters all channels alike, cuts them into about 20 blocks, and compares the antisymmetric part of their
    lagged correlation with that of surrogates in which blocks are reversed at random. It needs eight blocks
    of twice the lag; with fewer there is a spectrum and no p-value.

    A lead need not be a cycle or a cause: a delay gives one too. A strong wave hides those of less than about
    half its strength. Samples are taken as evenly spaced and steady, and trends or drift get a warning.

    Args:
        values: The recording, `(T, N)`, with T samples of 2 to 5,000 channels. Trials are `(trials, T, N)`,
            or a list of arrays `(T, N)` of any lengths, such as `Series.by_trial`. No pair of samples spans
            two.
        lag: A number of samples, or a rule that weights several. `"auto"` scans lags spaced by √2, up to half
            a block.
        surrogates: How many to draw. The least p-value is 1/(1 + surrogates), and 0 skips the test.
        level: The false-alarm rate, which sets the threshold for waves.
        seed: Seeds the surrogates. None draws from torch's global stream.
        white: Whether `law` and `boundary` are those of white channels, in place of channels with the
            recording's mean power spectrum.
        power: The power spectrum for `law` and `boundary`, at evenly spaced frequencies from 0 up to 2π, or
            None for the recording's own. It cannot go with `white`.
        rate: The samples in a second, for `periods_in_seconds`, or None if that is not known.

    Returns:
        The eigenvalues of C, the p-value, and each wave's period and phases, in float64 and without
        gradients.

    Raises:
        ValueError: If a value is not finite or a channel is constant.
        MemoryError: If the working copies of the recording do not fit into memory.

    Examples:
        A wave of period 8 passes four noisy channels, and reaches the last one first.

        >>> phases = 2 * torch.pi * torch.arange(400)[:, None] / 8 + torch.linspace(0, 2, 4)
        >>> noise = torch.randn(400, 4, generator=torch.Generator().manual_seed(0))
        >>> found = ht.lagged_spectrum(phases.cos() + 0.5 * noise, lag=2, seed=0)
        >>> found.p_value, round(found.periods[0].item()), found.order.tolist()
        (0.005, 8, [3, 2, 1, 0])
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

    tried: dict[int, LagWeights] = {k: {k: 1.0} for k in blocks.lags()}
    if given:
        tried = {0 if isinstance(lag, Rule) else next(iter(given)): given}
    test = _Test(blocks, tried, surrogates if blocks.count >= MIN_BLOCKS else 0, level, seed)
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
        outliers=_matching_eigenvalues(eigenvalues, vectors, [wave.vector for wave in waves[: test.waves]]),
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
    """The block-reversal test, over all the lags that are `tried`.

    `lag` is the one to report, and `waves` the number of significant waves there. `vectors` are their
    eigenvectors of iA, or the strongest one if there is no wave.
    """

    def __init__(
        self, blocks: Blocks, tried: dict[int, LagWeights], surrogates: int, level: float, seed: int | None
    ) -> None:
        self.p_value = self.threshold = math.nan
        self.lag, self.waves, self.vectors, self.scan = next(iter(tried)), 0, list[Tensor](), None
        if not blocks.count:
            return
        self.signs = blocks.signs(surrogates, _seeding.resolve(seed) if surrogates else 0)
        compressed = blocks.compressed()
        norms = torch.stack(
            [signed_norms(compressed.antisymmetric(each), self.signs) for each in tried.values()], -1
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
    """The weight of each lag that the argument `lag` asks for. It is empty for a scan."""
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
    if blocks.count < MIN_BLOCKS:
        return [
            f"There is no p-value: the test needs {MIN_BLOCKS} blocks of twice the lag, and the samples give "
            f"{blocks.count}. Use more samples or a shorter lag."
        ]
    if surrogates and level * (1 + surrogates) < 1 - 1e-9:
        return [
            f"{surrogates} surrogates cannot reach level {level:g}. Use {math.ceil(1 / level) - 1} or more."
        ]
    return []


def _correlation(recording: Recording, weights: LagWeights) -> Tensor:
    """The lagged correlation C, with each trial taken as cyclic."""
    backward, factors = [-lag for lag in weights], recording.x.new_tensor(list(weights.values()))
    products = (shift_and_add(trial.mT, backward, factors, cyclic=True) @ trial for trial in recording.trials)
    return functools.reduce(torch.add, products) / len(recording.x)


def _matching_eigenvalues(eigenvalues: Tensor, eigenvectors: Tensor, vectors: list[Tensor]) -> Tensor:
    """For each vector, the eigenvalue with Im ≥ 0 whose eigenvector is most like it. None is taken twice."""
    free, chosen = eigenvalues.imag >= 0, []
    for vector in vectors:
        likeness = torch.maximum((vector.conj() @ eigenvectors).abs(), (vector @ eigenvectors).abs())
        chosen.append(int((likeness * free).argmax()))
        free[chosen[-1]] = False
    return eigenvalues[chosen]
