"""The saddle-point equations. J itself is the case φ = 1. docs/reference/theory.md writes them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hebbtorch._errors import ConvergenceError as ConvergenceError  # pickles name it here
from hebbtorch.theory.averages import abs_squared
from hebbtorch.theory.mixture import Mixture, perron_root
from hebbtorch.theory.symbols import LagSymbol, ValueSymbol

# A Jacobian of more rows takes one batched backward pass. That is quicker, but its first call loads SymPy.
_FEW_ROWS = 3


class Interior(NamedTuple):
    """The equations evaluated at some points, with a column for each population where that applies.

    The residuals vanish at a solution. `slack` is positive at the physical solution, and tends to zero inside
    the spectrum. `power` is the k of docs/reference/theory.md, the variance that the patterns contribute.
    """

    residual_a: Tensor
    residual_s: Tensor
    residual_p: Tensor | None
    slack: Tensor
    green: Tensor
    T: Tensor
    A: Tensor
    C: Tensor
    power: Tensor


@dataclass(frozen=True)
class Equations:
    """One law's equations, in units where the mean gain is 1, and so is the largest |Λ| or the disorder."""

    symbol: LagSymbol | ValueSymbol
    mixture: Mixture
    alpha: Tensor

    @cached_property
    def load(self) -> float:
        """α as a plain number."""
        return self.alpha.item()

    @cached_property
    def gain_rms(self) -> float:
        return math.sqrt(self.mixture.averages(abs_squared) @ self.mixture.shares.numpy())

    @cached_property
    def far_reaction(self) -> complex:
        """The reaction b far from the spectrum, which is α⟨Λ⟩."""
        return self.load * complex(self.symbol.mean(lambda x: x))

    @cached_property
    def far_variance(self) -> Tensor:
        """N times the variance of J's entries, for each pair of populations on a loop."""
        power = self.load * self.symbol.mean(abs_squared).real
        return (power * self.mixture.hebbian_variance + self.mixture.looped_variance).detach()

    @cached_property
    def size(self) -> float:
        """The bulk's radius, to within a factor of about two."""
        mixture, squares = self.mixture, self.mixture.averages(abs_squared)
        spread = math.sqrt(perron_root(self.far_variance * mixture.shares * torch.from_numpy(squares)))
        reactions = abs(self.far_reaction) * mixture.feedback.abs() + mixture.shift.detach().abs()
        return 1 + spread + float((reactions.numpy() * squares**0.5).max())

    @cached_property
    def pivot(self) -> float:
        """The point from which the tracer counts w. It is zero unless a single population is shifted.

        The shift then moves the boundary's cusps to its product with the largest gain, because the density of
        the gains is often infinite there.
        """
        mixture = self.mixture
        return mixture.shift.item() * mixture.gains[0].values.real.max().item() if len(mixture) == 1 else 0.0

    @cached_property
    def moves_whole(self) -> bool:
        """Whether the shift only translates the spectrum, as it does if all active neurons are alike."""
        gains = self.mixture.gains[0].values.real
        alike = len(self.mixture) == 1 and bool(((gains == 0) | (gains == gains.max())).all())
        return alike or not self.mixture.shift.any()

    @cached_property
    def cusps(self) -> list[float]:
        """The points on the real axis at which curves of the boundary may meet in a cusp."""
        mixture = self.mixture
        if self.moves_whole:
            return [self.pivot]
        places = zip(mixture.shift.tolist(), mixture.gains, mixture.looped_variance.diagonal(), strict=True)
        moved = (h * each.values.real.max().item() for h, each, own in places if not own or len(mixture) == 1)
        return sorted({0.0, *moved})

    @cached_property
    def has_groups(self) -> bool:
        """Whether any loop joins several populations. If none does, every p is 1."""
        return any(len(group) > 1 for group in self.mixture.loops.groups)

    @cached_property
    @torch.inference_mode(False)
    def _on_loops(self) -> tuple[Tensor, Tensor]:
        """receives² and sends², for the populations through which the Hebbian coupling feeds back."""
        mixture = self.mixture
        table = mixture.hebbian_variance
        return mixture.receives.square() * table.any(1), mixture.sends.square() * table.any(0)

    def interior(self, a: Tensor, s: Tensor, p: Tensor | None, e: Tensor, w: Tensor) -> Interior:
        """Evaluate the equations at the points `w` and regularisation `e`, for the unknowns `a`, `s` and `p`.

        `p` is None where every p is 1. The true law is the limit e → 0.
        """
        mixture, (receives, sends) = self.mixture, self._on_loops
        reaction, e, w_conj = a[:, None] * mixture.feedback, e[:, None], w.conj()[:, None]
        reaction = reaction - mixture.shift if mixture.is_shifted else reaction
        A, B, C = mixture.moments(reaction, w_conj, *((s, e) if p is None else (p * s, p * e)))
        T = ((B * w_conj + C * reaction) * mixture.feedback).sum(-1)
        left, right = C * s + A * e, C if p is None else C * p
        received, sent = left @ receives, right @ sends
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T), received * sent)
        power = self.alpha * square

        new_s, new_p = (power * received)[:, None] * sends, (power * sent)[:, None] * receives
        if mixture.has_disorder:
            new_s, new_p = new_s + left @ mixture.looped_variance, new_p + right @ mixture.looped_variance.mT
        if mixture.loops.is_passive.any():
            # A population on no loop has no s of its own, so any value that vanishes with e will do.
            new_s = new_s + e * torch.from_numpy(mixture.loops.is_passive)
        if p is None:
            residual_s, residual_p, slack = s - new_s, None, 1 - new_p
        else:
            # Only the products p · s are fixed as e → 0. So the p of a group average 1, and share one slack, which the
            # equations for s imply. Logarithms straighten the valleys between populations that are weakly coupled.
            averaging, slack = torch.from_numpy(mixture.loops.averaging), p - new_p
            shared = e * ((p * A) @ averaging) / (left @ averaging)
            shared = torch.where(torch.from_numpy(mixture.loops.is_passive), 1, shared)
            residual_s = s.detach() * (s / new_s).log()
            residual_p = p.detach() * (p * (p @ averaging) / (new_p + shared)).log()
        green = (A * w_conj + B * reaction).sum(-1)
        return Interior(
            a + self.alpha * mean.conj() - T * power, residual_s, residual_p, slack, green, T, A, C, power
        )

    def symbol_side(self, T: Tensor) -> tuple[Tensor, Tensor]:
        """The averages over the symbol off the spectrum: b = α⟨Λ/(1 − ΛT)⟩ and the power α⟨|Λ|²/|1 − ΛT|²⟩."""
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T))
        return self.alpha * (mean - square * T.conj()), self.alpha * square

    def mismatch(self, T: Tensor, responses: Tensor) -> Tensor:
        """The residual of T = Σ uv ⟨φG⟩ off the spectrum, given the `responses` from `Mixture.respond`."""
        return (responses * self.mixture.feedback).sum(-1) - T


def linearize(function: Callable[[Tensor], list[Tensor]], points: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The outputs of `function` at each point, and the Jacobian of the first `rows` of them, by autograd."""
    with torch.inference_mode(False), torch.enable_grad():
        x = points.clone().requires_grad_()
        outputs = function(x)
        values = torch.stack(outputs, -1)
        # Points are independent, so the gradient of a sum over them holds one row of every Jacobian.
        if rows > _FEW_ROWS:
            picks = torch.eye(rows, len(outputs), dtype=x.dtype, device=x.device)[:, None].expand(
                -1, len(x), -1
            )
            jacobian = torch.autograd.grad(values, x, picks, is_grads_batched=True)[0].unbind()
        else:
            jacobian = tuple(
                torch.autograd.grad(each.sum(), x, retain_graph=True)[0] for each in outputs[:rows]
            )
    return values.detach(), torch.stack(jacobian, -2)
