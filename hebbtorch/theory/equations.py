"""The saddle-point equations. J itself is the case φ = 1. docs/theory.md writes them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hebbtorch._errors import ConvergenceError as ConvergenceError  # pickles name it here
from hebbtorch.theory.averages import squared
from hebbtorch.theory.mixture import Mixture, perron_root
from hebbtorch.theory.symbols import LagSymbol, ValueSymbol

_FEW_ROWS = 3  # of a Jacobian. One batched pass is quicker for more, but its first call loads SymPy


class Interior(NamedTuple):
    """The equations at some points of the plane, with a column for each population where one applies.

    The first three are residuals. `slack` is positive at the physical solution, and tends to zero inside the spectrum.
    """

    of_a: Tensor
    of_s: Tensor
    of_p: Tensor | None
    slack: Tensor
    green: Tensor
    T: Tensor
    A: Tensor
    C: Tensor
    power: Tensor


@dataclass(frozen=True)
class Equations:
    """One law, in units where the mean gain is 1, and so is the largest |Λ| or the disorder."""

    symbol: LagSymbol | ValueSymbol
    mixture: Mixture
    alpha: Tensor

    @cached_property
    def load(self) -> float:
        return self.alpha.item()

    @cached_property
    def gain_rms(self) -> float:
        return math.sqrt(self.mixture.averages(squared) @ self.mixture.shares.numpy())

    @cached_property
    def far_reaction(self) -> complex:
        """b far from the spectrum."""
        return self.load * complex(self.symbol.mean(lambda x: x))

    @cached_property
    def far_variance(self) -> Tensor:
        """N times the variance of J's entries, for each pair of populations on a loop."""
        power = self.load * self.symbol.mean(squared).real
        return (power * self.mixture.hebbian_variance + self.mixture.looped_variance).detach()

    @cached_property
    def size(self) -> float:
        """The bulk's radius, to within a factor of about two."""
        mixture, squares = self.mixture, self.mixture.averages(squared)
        spread = math.sqrt(perron_root((self.far_variance * mixture.shares).numpy() * squares))
        reactions = abs(self.far_reaction) * mixture.feedback.abs() + mixture.shift.detach().abs()
        return 1 + spread + float((reactions.numpy() * squares**0.5).max())

    @cached_property
    def pivot(self) -> float:
        """Where a shift takes one population's cusps: to the largest gain, at which the gains' density is often infinite."""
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
        """The points at which curves may meet."""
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
        """At regularisation e. The equations hold everywhere as e → 0."""
        mixture, (receives, sends) = self.mixture, self._on_loops
        own, e, mirrored = a[:, None] * mixture.feedback, e[:, None], w.conj()[:, None]
        own = own - mixture.shift if mixture.is_shifted else own
        A, B, C = mixture.moments(own, mirrored, *((s, e) if p is None else (p * s, p * e)))
        T = ((B * mirrored + C * own) * mixture.feedback).sum(-1)
        left, right = C * s + A * e, C if p is None else C * p
        received, sent = left @ receives, right @ sends
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T), received * sent)
        power = self.alpha * square

        new_s, new_p = (power * received)[:, None] * sends, (power * sent)[:, None] * receives
        if mixture.has_disorder:
            new_s, new_p = new_s + left @ mixture.looped_variance, new_p + right @ mixture.looped_variance.mT
        if (
            mixture.loops.is_passive.any()
        ):  # they have no s of their own, and any that vanishes with e will do
            new_s = new_s + e * torch.from_numpy(mixture.loops.is_passive)
        if p is None:
            of_s, of_p, slack = s - new_s, None, 1 - new_p
        else:
            # Only the products p · s are fixed as e → 0. So the p of a group average 1, and share one slack, which the
            # equations for s imply. Logarithms straighten the valleys between populations that are weakly coupled.
            averaging, slack = torch.from_numpy(mixture.loops.averaging), p - new_p
            shared = e * ((p * A) @ averaging) / (left @ averaging)
            shared = torch.where(torch.from_numpy(mixture.loops.is_passive), 1, shared)
            of_s = s.detach() * (s / new_s).log()
            of_p = p.detach() * (p * (p @ averaging) / (new_p + shared)).log()
        green = (A * mirrored + B * own).sum(-1)
        return Interior(a + self.alpha * mean.conj() - T * power, of_s, of_p, slack, green, T, A, C, power)

    def symbol_side(self, T: Tensor) -> tuple[Tensor, Tensor]:
        """b = α⟨Λ/(1 − ΛT)⟩ and the power α⟨|Λ|²/|1 − ΛT|²⟩, off the spectrum."""
        _, mean, square = self.symbol.resolvent_moments(T, -torch.ones_like(T))
        return self.alpha * (mean - square * T.conj()), self.alpha * square

    def mismatch(self, T: Tensor, responses: Tensor) -> Tensor:
        """What T lacks of the value that the populations' `responses` give it."""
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
