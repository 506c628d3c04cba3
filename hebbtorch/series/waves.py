"""The period and the phases of each wave, from the cross-spectrum.

An eigenvector of a lagged correlation tells which channels take part, but distorts their phases, and its
eigenvalue's angle is no guide to the period.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch.series.recording import Recording
from hebbtorch.series.reversal import Blocks, judge

_BAND = 0.15  # a wave's phases come from the frequencies within this share of its own
# Short trials are padded toward these lengths: for the transform of all channels, and of one time course.
_MODE_BINS, _COURSE_BINS = 256, 2**14
_MAX_BINS, _MAX_PIECES = 256, 1000  # the frequencies and pieces that the search for a fundamental uses
_WEAK = 0.3  # of the largest amplitude; such a channel's phase is mostly noise


class Wave(NamedTuple):
    """A wave's frequency in cycles per sample, its channels' complex amplitudes, and its eigenvector of iA."""

    frequency: float
    mode: Complex[Tensor, " channel"]
    vector: Complex[Tensor, " channel"]


class CrossSpectrum:
    """The Fourier transforms of all trials, stacked in `rows`, with one of the `frequencies` for each row.

    Short trials are padded with zeros, for a finer grid.
    """

    def __init__(self, recording: Recording) -> None:
        self.recording, sizes = recording, [_padded(length, _MODE_BINS) for length in recording.lengths]
        self.frequencies = torch.cat(
            [torch.fft.rfftfreq(size, dtype=recording.x.dtype, device="cpu") for size in sizes]
        )
        self.rows = recording.x.new_empty(
            (len(self.frequencies), recording.x.shape[1]), dtype=torch.complex128
        )
        outs = self.rows.split([size // 2 + 1 for size in sizes])
        for trial, size, out in zip(recording.trials, sizes, outs, strict=True):
            torch.div(torch.fft.rfft(trial, size, dim=0), math.sqrt(size), out=out)

    def wave(self, vector: Tensor, within: tuple[float, float] = (0, 1)) -> Wave:
        """The wave whose channels are like `vector`, at a frequency `within` those bounds."""
        excess = self._power_excess(vector)
        size = 2 * (len(excess) - 1)
        odd, width = np.concatenate([-excess[:0:-1], excess]), size / (4 * math.sqrt(len(self.recording.x)))
        low, high = max(1, int(within[0] * size)), math.ceil(within[1] * size) + 1
        for _ in range(3):  # a slow wave needs a narrower window than the first
            smooth = scipy.ndimage.gaussian_filter1d(odd, width, mode="constant")[len(excess) - 1 :]
            peak = low + int(np.abs(smooth[low:high]).argmax())
            width = min(width, peak / 5)
        forward = vector if smooth[peak] > 0 else vector.conj()
        return Wave(peak / size, self.mode(peak / size, forward), vector)

    def _power_excess(self, vector: Tensor) -> np.ndarray:
        """How much more power the time course v†x has at each frequency f ≥ 0 than at −f.

        A travelling wave has power at one sign only, while noise has the same at both.
        """
        x, lengths = self.recording
        course = torch.complex(x @ vector.real, -x @ vector.imag).numpy(force=True)
        excess = np.zeros(_padded(max(lengths), _COURSE_BINS) // 2 + 1)
        for trial in np.split(course, np.cumsum(lengths)[:-1]):
            size = _padded(len(trial), _COURSE_BINS)
            power, bins = np.abs(scipy.fft.fft(trial, size)) ** 2 / size, np.arange(size // 2 + 1)
            np.add.at(excess, bins * (len(excess) - 1) // bins[-1], power[bins] - power[-bins])
        return excess

    def mode(self, frequency: float, along: Tensor | None = None) -> Tensor:
        """The leading eigenvector of the cross-spectral matrix near `frequency`.

        With `along`, it is the eigenvector that has the most power along that vector.
        """
        apart = (self.frequencies - frequency).abs()
        band = self.rows[(apart <= max(_BAND * frequency, 1.01 * apart.min().item())).to(self.rows.device)]
        _, amplitudes, modes = torch.linalg.svd(band, full_matrices=False)
        return _with_phase_cut_in_gap(
            modes[0 if along is None else int((amplitudes * (modes @ along.conj()).abs()).argmax())]
        )


def _padded(length: int, most: int) -> int:
    """The length to which a trial is padded: up to eight times its own, unless that exceeds `most`."""
    return max(length + length % 2, min(8 * length, most))


def _with_phase_cut_in_gap(mode: Tensor) -> Tensor:
    """Rotate a mode so that ±180° falls into the widest gap between its channels' phases.

    Sorting by angle then gives their order. The strongest channel is left at 0° if that cuts in the gap too.
    """
    mode = mode * mode[mode.abs().argmax()].sgn().conj()
    phases = mode.angle()[mode.abs() >= _WEAK * mode.abs().max()].sort().values
    gaps = phases.diff(append=phases[:1] + 2 * math.pi)
    widest = int(gaps.argmax())
    if widest == len(gaps) - 1 and mode.angle().max() - mode.angle().min() < 2 * math.pi - gaps[-1] / 2:
        return mode
    return mode * -torch.exp(-1j * (phases[widest] + gaps[widest] / 2))


def fundamental_first(
    waves: list[Wave], spectrum: CrossSpectrum, blocks: Blocks, signs: Tensor, level: float
) -> list[Wave]:
    """Put the fundamental of the strongest wave first, if that wave is a harmonic.

    A sequence of brief bursts is strongest in a harmonic, whose phases wrap round and shuffle the channels'
    order.
    """
    first = waves[0]
    for lowest, most in _lowest_frequencies(blocks, signs, level, below=first.frequency):
        if lowest > first.frequency / 1.3:
            continue
        mode = spectrum.mode(lowest)
        if not _is_harmonic(first.mode, mode, first.frequency / lowest):
            continue
        likeness = [float((wave.mode.conj() @ mode).abs()) for wave in waves]
        same = int(np.argmax(likeness)) if max(likeness) > 0.5 else 0
        fundamental = spectrum.wave(mode, (lowest / 1.3, most))  # the blocks resolve it only roughly
        return [fundamental._replace(vector=waves[same].vector), *waves[:same], *waves[same + 1 :]]
    return waves


def _lowest_frequencies(
    blocks: Blocks, signs: Tensor, level: float, below: float
) -> list[tuple[float, float]]:
    """Guesses at the fundamental frequency, each with an upper bound on it.

    They come from the lowest frequency at which the blocks' imaginary cross-spectrum is significant. The
    first guess is the peak next to it. The second is that frequency itself, since a sequence that runs once
    in each trial has no peak of its own.
    """
    size = max(map(len, blocks.pieces))
    top = min(size // 2, math.ceil(1.2 * below * size))
    chosen = np.unique(np.geomspace(1, max(top, 1), _MAX_BINS).round().astype(int)).tolist()

    def transform(piece: Tensor) -> Tensor:
        taper = torch.hann_window(len(piece) + 2, False, dtype=piece.dtype, device=piece.device)[1:-1, None]
        return torch.fft.rfft(taper * (piece - piece.mean(0)), size, dim=0)[chosen]

    used = slice(None, None, math.ceil(len(blocks.pieces) / _MAX_PIECES))
    rows, of_piece = torch.stack(list(map(transform, blocks.pieces[used])), 1), signs[:, blocks.groups[used]]
    # ⟨Im(a a†), Im(b b†)⟩ = (|a†b|² − |aᵀb|²)/2, so no matrix of channels is needed.
    grams = ((each.conj() @ each.mT).abs().square() - (each @ each.mT).abs().square() for each in rows)
    squares = [((of_piece @ gram) * of_piece).sum(-1) for gram in grams]
    norms = torch.stack(squares, -1).clamp_min(0).sqrt()
    significant, heights = judge(norms, level).significant.tolist(), norms[0].tolist()
    if True not in significant:
        return []
    peak = lowest = significant.index(True)
    while peak + 1 < len(heights) and heights[peak + 1] > heights[peak]:
        peak += 1
    return [(chosen[peak] / size, 1.3 * chosen[peak] / size), (chosen[lowest] / size, chosen[lowest] / size)]


def _is_harmonic(fast: Tensor, slow: Tensor, ratio: float) -> bool:
    """Whether two modes have the same delays, so that `fast` has `ratio` times the phases of `slow`."""
    multiples = torch.linspace(0.7, 1.4, 71, dtype=torch.float64, device=slow.device) * ratio
    stretched = slow.abs() * torch.exp(1j * multiples[:, None] * slow.angle())
    return bool((stretched @ fast.conj()).abs().max() > max(0.5, 1.2 * float((slow @ fast.conj()).abs())))
