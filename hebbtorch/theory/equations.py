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
    """One law, in units where the largest |Λ| and the mean gain are 1."""

    symbol: LagSymbol | ValueSymbol
    gains: Atoms
    alpha: Tensor

    @cached_property
    def load(self) -> float:
        return self.alpha.item()

    @cached_property
    def gain_rms(self) -> float:
        return math.sqrt(self.gains.mean(squared).real)

    @cached_property
    def size(self) -> float:
        """The spectral radius, to within a factor of about two."""
        spread = math.sqrt(self.load * self.symbol.mean(squared).real)
        return 1 + self.gain_rms * (spread + self.load * abs(self.symbol.mean(lambda x: x)))

    def interior(
        self, a: Tensor, s: Tensor, e: Tensor, w: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The two residuals, G, the level and πO, at regularisation e. They hold everywhere as e → 0."""
        A, B, C = self.gains.resolvent_moments(a, w.conj(), s, e)
        T = B * w.conj() + C * a
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T), C * (C * s + A * e))
        k = self.alpha * square
        return (
            a + self.alpha * mean.conj() - T * k,
            s * (1 - k * C) - e * k * A,
            A * w.conj() + B * a,
            k * C,
            A * C * s,
        )

    def symbol_side(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """m = α⟨Λ/(z − Λ)⟩ and f = α⟨|Λ|²/|z − Λ|²⟩, for the limit s = 0."""
        _, mean, square = self.symbol.resolvent_moments(-torch.ones_like(z), z)
        return self.alpha * (mean * z.conj() - square), self.alpha * square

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
