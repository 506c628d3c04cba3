"""The null hypothesis for rotation: principal components with independent timing."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.model.rules import shift_and_add
from hebbtorch.spectra.eigen import decompose

_CHUNK = 2**22  # numbers in the surrogates that exist at one time


def surrogate_rotations(
    x: Float[Tensor, "sample channel"], lags: list[int], weights: Tensor, count: int, seed: int | None
) -> Float[Tensor, " surrogate"]:
    """The largest |Im λ| of each of `count` surrogates of the standardised recording `x`.

    With x = U S Vᵀ, each column of U is shifted circularly by its own offset, the result Ũ is replaced by the
    nearest orthonormal matrix Ũ (ŨᵀŨ)^(−1/2), and S scales it again. That keeps the same-time covariance and,
    nearly, each component's spectrum. V does not change eigenvalues, and the rest is done on N × N matrices.
    """
    samples = len(x)
    power, axes = torch.linalg.eigh(x.mT @ x)
    kept = power > 1e-12 * power[-1]
    singular = power[kept].sqrt()
    components = (axes[:, kept] / singular).mT @ x.mT
    # Shifts commute with lags, so the rule is applied once. Window k of a doubled row is its shift by k.
    present, ahead = (
        rows.repeat(1, 2).unbind()
        for rows in (components, shift_and_add(components, [-lag for lag in lags], weights, cyclic=True))
    )
    like = torch.empty(0, dtype=torch.long, device="cpu")
    offsets = _seeding.sample(
        lambda stream, shape: stream.integers(samples, size=shape),
        seed,
        "surrogates",
        (count,),
        singular.shape,
        like,
    )

    # Every chunk reuses these. New ones each time would fragment the heap to several times their size.
    chunk = min(count, max(1, _CHUNK // components.numel()))
    buffers, rotations = x.new_empty((2, chunk * len(singular), samples)), x.new_empty(count)

    def windows(doubled: tuple[Tensor, ...], shifts: Tensor, buffer: Tensor) -> Tensor:
        slices = [
            row[k : k + samples] for each in shifts.tolist() for row, k in zip(doubled, each, strict=True)
        ]
        return torch.stack(slices, out=buffer[: len(slices)]).view(*shifts.shape, samples)

    for shifts, result in zip(offsets.split(chunk), rotations.split(chunk), strict=True):
        shifted = windows(present, shifts, buffers[0])
        gram, basis = torch.linalg.eigh(shifted @ shifted.mT)
        scale = singular[:, None] * (basis * gram.clamp_min(1e-12).rsqrt()[..., None, :]) @ basis.mT
        correlation = scale @ (windows(ahead, shifts, buffers[1]) @ shifted.mT) @ scale.mT / samples
        result.copy_(decompose(torch.linalg.eigvals, correlation).imag.abs().amax(-1))
    return rotations
