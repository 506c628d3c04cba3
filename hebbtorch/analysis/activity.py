"""How activity is spread over directions, and over frequencies."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.analysis.records import as_record, evenly_spaced

_AT_ONCE = 2**22  # numbers in a Fourier transform


@dataclass(frozen=True, repr=False, eq=False)
class PrincipalComponents:
    """The directions in which activity varies most, the largest first, as `principal_components` returns them.

    A member of the batch whose record holds NaN has NaN here.

    Attributes:
        variances: The variance over time along each axis, of shape `(*batch, k)`, with T − 1 in the denominator.
        axes: The directions as orthonormal rows, of shape `(*batch, k, N)`. Each has its largest entry positive.
        projections: The activity less its `mean`, along each axis, of shape `(T, *batch, k)`.
        participation_ratio: (Σ variance)²/Σ variance², which is about how many dimensions are in use, of shape
            `(*batch,)`. The sums go over all components, and not only the first k.
        total_variance: The sum of the variances of all neurons, of shape `(*batch,)`.
        mean: Each neuron's mean over time, of shape `(*batch, N)`.
    """

    variances: Float[Tensor, "*batch k"]
    axes: Float[Tensor, "*batch k neuron"]
    projections: Float[Tensor, "time *batch k"]
    participation_ratio: Float[Tensor, "*batch"]
    total_variance: Float[Tensor, "*batch"]
    mean: Float[Tensor, "*batch neuron"]

    def __repr__(self) -> str:
        ratio = self.participation_ratio.nanmean()
        return f"PrincipalComponents(axes={tuple(self.axes.shape)}, participation_ratio={ratio:.4g})"


@no_autocast
def principal_components(rates: ArrayLike, k: int | None = None) -> PrincipalComponents:
    """Find the principal components of the activity over time, for each member of a batch.

    They come from a singular value decomposition of the centred record, so no N × N covariance is formed.

    Args:
        rates: Any record, of shape `(T, *batch, N)`. Cut off its transient first.
        k: How many components to return. None returns all, which is the smaller of T and N.

    Returns:
        A `PrincipalComponents`, with the `variances`, `axes`, `projections` and `participation_ratio`.

    Examples:
        >>> t = torch.arange(100) * torch.pi / 50
        >>> circle = torch.stack([t.sin(), t.cos(), 0 * t], -1)  # three neurons that use two dimensions
        >>> round(ht.principal_components(circle).participation_ratio.item(), 3)
        2.0
    """
    x = _checks.tensor("rates", rates, finite=False)
    if x.ndim < 2 or len(x) < 2 or not x.numel():
        raise ValueError(
            f"rates has shape {tuple(x.shape)}. Pass a record (T, *batch, N) of two or more times."
        )
    x, most = x.to(torch.promote_types(x.dtype, torch.float32)), min(len(x), x.shape[-1])
    if (k := most if k is None else _checks.integer("k", k)) > most:
        raise ValueError(f"k={k} is more than the {most} components of this record. Pass 1 to {most}.")
    mean, ok = x.mean(0), x.isfinite().all(-1).all(0)[..., None]
    centred = (x - mean).where(ok, 0).movedim(0, -2)
    _, singular, axes = torch.linalg.svd(centred, full_matrices=False)
    variances, axes = (singular.square() / (len(x) - 1)).where(ok, torch.nan), axes[..., :k, :]
    largest = axes.gather(-1, axes.abs().argmax(-1, keepdim=True))
    axes = (axes * largest.sign()).where(ok[..., None], torch.nan)
    total = variances.sum(-1)
    ratio = 1 / (variances / total[..., None]).square().sum(-1)
    return PrincipalComponents(
        variances[..., :k], axes, (centred @ axes.mT).movedim(-2, 0), ratio, total, mean
    )


@no_autocast
def power_spectrum(
    values: ArrayLike, times: ArrayLike, *, segment: float | None = None
) -> tuple[Float[Tensor, " frequency"], Float[Tensor, "frequency *batch"]]:
    """Estimate the power spectral density of a record, averaged over its neurons.

    It takes off each neuron's mean over time, and uses Welch's method with a Hann window.

    Args:
        values: Any record, of shape `(T, *batch, N)`. Cut off its transient first.
        times: Its T evenly spaced times. A first or last record that is out of step is dropped.
        segment: The duration of the half-overlapping pieces whose spectra are averaged. Shorter ones give a
            smoother and coarser spectrum. None takes the whole record as one piece.

    Returns:
        The frequencies, of shape `(F,)` and in cycles for each unit of time, and the one-sided density, of shape
        `(F, *batch)`. The density's integral is the variance over time.

    Examples:
        >>> t = torch.arange(1000) / 100
        >>> frequencies, density = ht.power_spectrum(torch.sin(2 * torch.pi * 7 * t)[:, None], t)
        >>> round(frequencies[density.argmax()].item(), 3)
        7.0
    """
    x, t = evenly_spaced(*as_record("values", values, times))
    step = ((t[-1] - t[0]) / (len(t) - 1)).item()
    length = len(t) if segment is None else round(_checks.positive_constant("segment", segment) / step)
    if not 2 <= length <= len(t):
        raise ValueError(
            f"segment={segment} is {length} records, and there are {len(t)}. Pass from {2 * step:g} to {len(t) * step:g}."
        )
    window = torch.hann_window(length, dtype=x.dtype, device=x.device)

    def power(part: Tensor) -> Tensor:
        pieces = (part - part.mean(0)).unfold(0, length, length - length // 2)
        return torch.view_as_real(torch.fft.rfft(pieces * window)).square().sum(-1).mean(0).sum(-2)

    parts = x.split(max(1, _AT_ONCE // x[..., 0].numel()), -1)
    density = (
        torch.stack([power(part) for part in parts]).sum(0) * step / (window.square().sum() * x.shape[-1])
    )
    numbers = torch.arange(length // 2 + 1, device=x.device)
    # Each frequency but zero and Nyquist's also stands for its negative, and counts twice.
    sides = torch.where((numbers == 0) | (2 * numbers == length), 1, 2)
    return numbers.to(x.dtype) / (length * step), (density * sides).movedim(-1, 0)
