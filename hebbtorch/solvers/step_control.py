"""Error control for Dormand–Prince steps: whether to accept a step, and how long to make the next."""

import math
from typing import Any

import torch
from torch import Tensor

from hebbtorch.solvers.system import System, rms
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_ERROR, DOPRI5_ROUGHNESS

MOMENT = 1e-5  # in units of τ; what an input adds within this time counts towards the size of the state
SHORT = 1e-3  # in units of τ; a shorter step is taken to be closing in on a jump

_ATOL_SHARE = 1e-4  # `atol` counts for at most this fraction of the state's size
_STABLE = 3.0  # the largest h |λ| allowed, a little within the method's region of stability
_INPUT_ROUNDING = 2e-6  # the relative error of an input function, which may compute in float32
_MIN_ATOL = 1e-12  # for short steps, so that they can cross a jump of the activation from rest


class Control:
    """Judges steps. A step's error must stay below `atol + rtol · size`, with two additions.

    First, a state far below `atol` may yet grow, so `atol` counts for at most the fraction `share` of the
    state. Second, any step seems accurate near a fixed point. So the two derivatives at the step's end give
    an estimate of h |λ|, which must stay within the region of stability.

    Attributes:
        least: The lower bound of the absolute tolerance, divided by `share` like all tolerances here.
        most: Its upper bound, which is `atol`.
        weights: Three rows that combine a step's terms into its error, the difference between its last two
            derivatives, and the difference between the states at which those were taken.
    """

    def __init__(self, system: System, rtol: float, atol: float, max_step: float) -> None:
        self.system, self.rtol, self.max_step = system, rtol, max_step
        y, self.share = system.start.detach(), max(_ATOL_SHARE, rtol)
        limits, column = torch.finfo(y.dtype), (-1, *[1] * (y.ndim - 1))
        floor = limits.tiny**0.4  # squares of less are subnormal, and slow on many processors
        self.zero = y.new_zeros(())
        self.short_atol = y.new_tensor(max(atol, _MIN_ATOL) / self.share)
        self.most = y.new_tensor(max(atol, floor) / self.share)
        self.least = (self.zero + system.offset).clamp(floor / self.share).minimum(self.most)

        # The estimate of λ fades out where the last two stages differ by less than this fraction of the tolerance.
        rounding = max(0.01, 30 * limits.eps / rtol) * self.share
        difference = [b - a for b, a in zip(DOPRI5.weights, (*DOPRI5.stages[-1], 0), strict=True)]
        rows = y.new_tensor([[0, *DOPRI5_ERROR], [0, 0, 0, 0, 0, 0, -1, 1], [0, *difference, 0]])
        self.weights = rows / y.new_tensor([[self.share], [_STABLE * rounding], [rounding]])
        self.roughness = y.new_tensor(DOPRI5_ROUGHNESS)
        # These let `_compare` form both of its ratios in the same operations.
        self.picks = y.new_tensor([0, 1]).view(column)
        self.powers = y.new_tensor([1, 5]).view(column)

    def errors(
        self, h: Any, floor: Any, terms: Tensor, y: Tensor, size: Tensor, inputs: list[Tensor]
    ) -> Tensor:
        """Return each member's errors as fractions of what is allowed, (criterion, *batch).

        Args:
            h: The step's length: a number, or under `torch.compile` a 0-d tensor.
            floor: The shortest possible step at this time, of the same type as `h`.
            terms: The step's start and its derivatives, as flattened rows.
            y: The step's result.
            size: The larger of the sizes at the step's two ends.
            inputs: The values of an input function at the stages, in which to look for a jump. It may be
                empty.
        """
        if isinstance(h, Tensor):
            is_short = False
            combined = h * (self.weights[..., None] * terms).sum(1)
        else:
            is_short = h < SHORT
            combined = torch.addmm(self.zero, self.weights, terms, beta=0, alpha=h)
        combined = combined.view(3, *y.shape)
        if (weights := self.system.error_weights(y)) is not None:
            combined = combined * weights
            size = self.system.size(torch.stack([terms[0].view_as(y), y]) * weights).amax(0)
        sizes = self.system.size(combined)
        if not inputs:
            return self._compare(is_short, sizes, self._allowed(size, self.short_atol if is_short else None))
        values = torch.stack(torch.broadcast_tensors(*inputs, self.zero[None])[:-1])
        strength = rms(values).amax(0)
        # At a jump from rest, the error is a fixed share of the state however short the step.
        allowed = self._allowed(size + MOMENT * strength) + 10 * floor / self.share * strength
        jump = rms(torch.tensordot(self.roughness, values, 1)) - _INPUT_ROUNDING * strength
        return self._compare(is_short, sizes, allowed).maximum(jump * (h / self.share) / allowed)

    def _allowed(self, size: Tensor, absolute: Tensor | None = None) -> Tensor:
        """The error that a state of that `size` may have, divided by `share`."""
        absolute = size.clamp(self.least, self.most) if absolute is None else absolute
        return torch.add(absolute, size, alpha=self.rtol / self.share)

    def _compare(self, is_short: bool, sizes: Tensor, allowed: Tensor) -> Tensor:
        """Return the relative error and, except for short steps, the stability ratio to the fifth power.

        That power of h |λ| grows with h as the error does, so one rule can set the next step from either.
        """
        if is_short:
            return sizes[:1] / allowed
        return (sizes[:2] / torch.addcmul(allowed, self.picks, sizes[2])) ** self.powers


def shortest(t: float) -> float:
    """The shortest step at time `t`. A much shorter one would be lost in the rounding of the clock."""
    return 1e-14 * max(t, 1)


def next_length(h: float, error: float) -> float:
    """The length of the next step after one with that relative `error`. It changes at most fivefold."""
    return h / 5 if math.isnan(error) else h * min(5, max(0.2, 0.9 * max(error, 1e-10) ** -0.2))
