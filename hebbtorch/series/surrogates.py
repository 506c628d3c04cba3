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

    def windows(doubled: tuple[Tensor, ...], shifts: Tensor) -> Tensor:
        """Whole slices copy several times faster than an index gathers them."""
        slices = [
            row[k : k + samples] for each in shifts.tolist() for row, k in zip(doubled, each, strict=True)
        ]
        return torch.stack(slices).view(*shifts.shape, samples)

    rotations = []
    for shifts in offsets.split(max(1, _CHUNK // components.numel())):
        shifted = windows(present, shifts)
        gram, basis = torch.linalg.eigh(shifted @ shifted.mT)
        scale = singular[:, None] * (basis * gram.clamp_min(1e-12).rsqrt()[..., None, :]) @ basis.mT
        correlation = scale @ (windows(ahead, shifts) @ shifted.mT) @ scale.mT / samples
        rotations.append(decompose(torch.linalg.eigvals, correlation).imag.abs().amax(-1))
    return torch.cat(rotations)
