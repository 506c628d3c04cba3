"""The neurons as the law sees them: K populations, each with its gains, and the couplings between them.

A law without populations has one. Arrays have a row for each point of the plane and a column for each population.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.averages import Curve, Distribution, abs_squared
from hebbtorch.theory.loops import Loops

# Where the boundaries of two groups cross, their corner is rounded by this many times the blur.
_CORNER_BLUR = 5.0


@dataclass(frozen=True)
class Mixture:
    """The populations' shares, gains and couplings, in the units of the equations.

    `shares`, `receives`, `sends` and `mean` are those of `Populations`. `variance` is the square of their
    disorder, and `shift` has an entry for each. `is_loaded` says whether there is any Hebbian coupling.

    Autograd saves the tensors that are kept here, so they are never made in inference mode.
    """

    shares: Tensor
    gains: list[Distribution]
    receives: Tensor
    sends: Tensor
    variance: Tensor
    shift: Tensor
    mean: Tensor
    loops: Loops
    is_loaded: bool

    def __len__(self) -> int:
        return len(self.gains)

    def averages(self, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """The mean of a function of the gain, in each population."""
        return np.array([each.mean(function).real for each in self.gains])

    @cached_property
    @torch.inference_mode(False)
    def feedback(self) -> Tensor:
        """receives · sends: how much of the Hebbian coupling each population has with itself."""
        return self.receives * self.sends

    @cached_property
    def has_curves(self) -> bool:
        """Whether any gains are spread continuously."""
        return any(isinstance(each, Curve) for each in self.gains)

    @cached_property
    def is_shifted(self) -> bool:
        """Whether there is a shift, or a gradient is wanted for it."""
        return self.shift.requires_grad or bool(self.shift.any())

    @cached_property
    @torch.inference_mode(False)
    def hebbian_variance(self) -> Tensor:
        """receives² sends², for the couplings that lie on a loop."""
        table = torch.outer(self.receives, self.sends).square()
        return table * torch.from_numpy(self.loops.share_a_loop) if self.is_loaded else table

    @cached_property
    @torch.inference_mode(False)
    def looped_variance(self) -> Tensor:
        """The disorder's variance, for the couplings that lie on a loop."""
        return self.variance * torch.from_numpy(self.loops.share_a_loop)

    @cached_property
    def has_disorder(self) -> bool:
        """Whether there is disorder on a loop, or a gradient is wanted for it."""
        return self.variance.requires_grad or bool(self.looped_variance.any())

    @cached_property
    @torch.inference_mode(False)
    def _only_gains(self) -> Tensor | None:
        """The gain of each population, if each has just one."""
        values = [each.values.real for each in self.gains]
        return torch.cat(values) if all(len(each) == 1 for each in values) else None

    def moments(self, b: Tensor, c: Tensor, sigma: Tensor | None, floor: Tensor | None) -> list[Tensor]:
        """⟨1/q⟩, ⟨φ/q⟩ and ⟨φ²/q⟩ for q = |φb + c|² + φ²σ + floor, each times the population's share."""
        if (gains := self._only_gains) is not None:
            q = abs_squared(gains * b + c)
            q = q if sigma is None else q + gains.square() * sigma
            inverse = self.shares / (q if floor is None else q + floor)
            return [inverse, gains * inverse, gains.square() * inverse]
        columns = [
            [0.0] * len(self) if each is None else each.expand(b.shape).unbind(-1)
            for each in (b, c, sigma, floor)
        ]
        found = [gains.resolvent_moments(*own) for gains, *own in zip(self.gains, *columns, strict=True)]
        return [
            torch.stack([each.real for each in part], -1) * self.shares for part in zip(*found, strict=True)
        ]

    def reaction(self, b: Tensor) -> Tensor:
        """uv · b + h, the effective self-coupling of each population, given the Hebbian coupling's b."""
        reaction = b[:, None] * self.feedback
        return reaction + self.shift if self.is_shifted else reaction

    def respond(self, w: Tensor, b: Tensor, blur: float = 0.0) -> tuple[Tensor, Tensor]:
        """⟨φG⟩ and ⟨|φG|²⟩ off the spectrum, each times the population's share.

        `blur` smooths continuous gains over that relative width.
        """
        reaction, w = self.reaction(b), w[:, None]
        sigma = blur**2 * abs_squared(reaction) if blur and self.has_curves else None
        _, mean, square = self.moments(-reaction, w, sigma, None)
        return mean * w.conj() - square * reaction.conj(), square

    def level(self, power: Tensor, squares: Tensor, blur: float = 0.0) -> Tensor:
        """The level: the factor by which a fluctuation's variance grows on one pass through the network.

        It is below 1 off the spectrum, and 1 on its boundary. `power` is what the patterns add to the
        variance, and `squares` is the second result of `respond`. With `blur`, a soft maximum is taken over
        the groups.
        """
        transfer = power[:, None, None] * self.hebbian_variance
        transfer = (transfer + self.looped_variance if self.has_disorder else transfer) * squares[:, None]
        if len(self) == 1:
            return transfer[:, 0, 0]
        levels = torch.stack([perron_root(transfer[:, group][..., group]) for group in self.loops.groups], -1)
        if len(self.loops.groups) == 1 or not blur:
            return levels.amax(-1)
        return (_CORNER_BLUR * blur * (levels.log() / (_CORNER_BLUR * blur)).logsumexp(-1)).exp()


def perron_root(matrices: Tensor) -> Tensor:
    """The largest eigenvalue of each nonnegative matrix (..., K, K), or NaN for one that is not finite.

    Under autograd it is exact to first order, which needs matrices that are irreducible.
    """
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    finite = np.nan_to_num(matrices.detach().numpy(), nan=1.0, posinf=1.0)
    if not matrices.requires_grad:
        roots = torch.from_numpy(np.abs(np.linalg.eigvals(finite))).amax(-1)
        return torch.where(matrices.isfinite().flatten(-2).all(-1), roots, torch.nan)
    # The Rayleigh quotient with the eigenvectors held still has the eigenvalue's value and derivative.
    values, vectors = np.linalg.eig(np.stack([finite.swapaxes(-1, -2), finite]))
    top = np.take_along_axis(vectors, values.real.argmax(-1)[..., None, None], -1)
    left, right = torch.from_numpy(np.abs(top))
    return (left.mT @ matrices @ right / (left.mT @ right))[..., 0, 0]
