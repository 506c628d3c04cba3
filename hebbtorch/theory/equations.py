"""The saddle-point equations. J itself is the case φ = 1. docs/theory.md writes them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch._errors import ConvergenceError as ConvergenceError  # pickles name it here
from hebbtorch.theory.averages import Atoms, squared
from hebbtorch.theory.symbols import LagSymbol, ValueSymbol


@dataclass(frozen=True)
class Equations:
    """One law, in units where the mean gain is 1, and so is the largest |Λ| or the disorder g. `variance` is g²."""

    symbol: LagSymbol | ValueSymbol
    gains: Atoms
    alpha: Tensor
    variance: Tensor
    shift: Tensor

    @cached_property
    def load(self) -> float:
        return self.alpha.item()

    @cached_property
    def gain_rms(self) -> float:
        return math.sqrt(self.gains.mean(squared).real)

    @cached_property
    def size(self) -> float:
        """The spectral radius, to within a factor of about two."""
        spread = math.sqrt(self.load * self.symbol.mean(squared).real + self.variance.item())
        return 1 + self.gain_rms * (
            spread + self.load * abs(self.symbol.mean(lambda x: x)) + abs(self.shift.item())
        )

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has neither disorder nor shift, and no gradient is wanted for them."""
        return not any(part.requires_grad or part.item() for part in (self.variance, self.shift))

    @cached_property
    def pivot(self) -> float:
        """Where a shift takes the cusps of z = 0: to the largest gain, at which the gains' density is often infinite."""
        return self.shift.item() * self.gains.values.real.max().item()

    @cached_property
    def moves_whole(self) -> bool:
        """Whether the shift only translates the spectrum, as it does if all active neurons have one gain."""
        gains = self.gains.values.real
        return not self.shift or bool(((gains == 0) | (gains == gains.max())).all())

    def interior(
        self, a: Tensor, s: Tensor, e: Tensor, w: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The two residuals, G, the level and πO, at regularisation e. They hold everywhere as e → 0."""
        A, B, C = self.gains.resolvent_moments(a, w.conj(), s, e)
        T = B * w.conj() + C * a
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T), C * (C * s + A * e))
        k = self.alpha * square
        mismatch = a + self.alpha * mean.conj() - T * k
        if not self.is_plain:
            mismatch, k = mismatch + self.shift, k + self.variance
        return (
            mismatch,
            s * (1 - k * C) - e * k * A,
            A * w.conj() + B * a,
            k * C,
            A * C * s,
        )

    def symbol_side(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """m = α⟨Λ/(z − Λ)⟩ and f = α⟨|Λ|²/|z − Λ|²⟩, for the limit s = 0."""
        _, mean, square = self.symbol.resolvent_moments(-torch.ones_like(z), z)
        return self.alpha * (mean * z.conj() - square), self.alpha * square

    def with_disorder(self, z: Tensor, m: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """m + h/z and f + g²/|z|², which are what the gains meet."""
        return (m, f) if self.is_plain else (m + self.shift / z, f + self.variance / squared(z))

    def gain_side(self, v: Tensor, m: Tensor, blur: float = 0.0) -> tuple[Tensor, Tensor]:
        """⟨φ/(v − φm)⟩, which must be 1, and ⟨φ²/|v − φm|²⟩. `blur` smooths them over that relative width."""
        _, mean, square = self.gains.resolvent_moments(-m, v, blur**2 * squared(m))
        return mean * v.conj() - square * m.conj(), square


def linearize(function: Callable[[Tensor], list[Tensor]], points: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The outputs of `function` at each point, and the Jacobian of the first `rows` of them, by autograd."""
    with torch.inference_mode(False), torch.enable_grad():
        x = points.clone().requires_grad_()
        outputs = function(x)
        # Points are independent, so the gradient of a sum over them holds one row of every Jacobian.
        jacobian = [torch.autograd.grad(output.sum(), x, retain_graph=True)[0] for output in outputs[:rows]]
    return torch.stack([output.detach() for output in outputs], -1), torch.stack(jacobian, -2)
