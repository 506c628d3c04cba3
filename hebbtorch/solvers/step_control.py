"""How a Dormand–Prince step is judged."""

import math
from typing import Any

import torch
from torch import Tensor

from hebbtorch.solvers.system import System, rms
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_ERROR, DOPRI5_ROUGHNESS

MOMENT = 1e-5  # of τ; what an input does in so short a time counts as part of the state

_EXCUSED = 1e-4  # the most of a state that `atol` may excuse
_STABLE = 3.0  # h |λ|, a little within the method's region of stability
SHORT = 1e-3  # steps below this are closing in on a jump
_INPUT_ROUNDING = 2e-6  # a function may compute in float32
_LEAST_ATOL = 1e-12  # for short steps, so that they can cross a jump of the activation from rest


class Control:
    """A step must keep its error below `atol + rtol · size`, and two things more.

    A state far below `atol` may yet grow, so `atol` counts for no more than a small share of it. And near a fixed
    point, where any step seems accurate, the two derivatives at the step's end estimate h |λ|, which must stay stable.
    """

    def __init__(self, system: System, rtol: float, atol: float, max_step: float) -> None:
        self.system, self.rtol, self.max_step = system, rtol, max_step
        y, self.share = system.start.detach(), max(_EXCUSED, rtol)
        limits, column = torch.finfo(y.dtype), (-1, *[1] * (y.ndim - 1))
        floor = limits.tiny**0.4  # squares of less are subnormal, and slow on many processors
        self.zero, self.short_atol = y.new_zeros(()), y.new_tensor(max(atol, _LEAST_ATOL) / self.share)
        self.most = y.new_tensor(max(atol, floor) / self.share)
        self.least = (self.zero + system.offset).clamp(floor / self.share).minimum(self.most)

        rounding = max(0.01, 30 * limits.eps / rtol) * self.share  # where the estimate of λ fades out
        apart = [b - a for b, a in zip(DOPRI5.weights, (*DOPRI5.stages[-1], 0), strict=True)]
        rows = y.new_tensor([[0, *DOPRI5_ERROR], [0, 0, 0, 0, 0, 0, -1, 1], [0, *apart, 0]])
        self.weights = rows / y.new_tensor([[self.share], [_STABLE * rounding], [rounding]])
        self.roughness = y.new_tensor(DOPRI5_ROUGHNESS)
        self.picks, self.powers = y.new_tensor([0, 1]).view(column), y.new_tensor([1, 5]).view(column)

    def errors(
        self, h: Any, floor: Any, terms: Tensor, y: Tensor, size: Tensor, inputs: list[Tensor]
    ) -> Tensor:
        """For each member, numbers that must be at most 1.

        `terms` has the step's start and its derivatives as rows, `y` is its result, and `size` is the larger of the two
        ends'. `inputs` are those of the stages, if they may hide a jump. `floor` is the shortest step at this time.
        Like `h` it is a number, or under `torch.compile` a 0-d tensor.
        """
        if isinstance(h, Tensor):
            is_short, combined = False, h * (self.weights[..., None] * terms).sum(1)
        else:
            is_short, combined = h < SHORT, torch.addmm(self.zero, self.weights, terms, beta=0, alpha=h)
        combined = combined.view(3, *y.shape)
        if (weights := self.system.error_weights(y)) is not None:
            combined, size = (
                combined * weights,
                self.system.size(torch.stack([terms[0].view_as(y), y]) * weights).amax(0),
            )
        sizes = self.system.size(combined)
        if not inputs:
            return self._compare(is_short, sizes, self._allowed(size, self.short_atol if is_short else None))
        values = torch.stack(torch.broadcast_tensors(*inputs, self.zero[None])[:-1])
        strength = rms(values).amax(0)
        # At a jump from rest, the error is a fixed share of the state however short the step.
        allowed = self._allowed(size + MOMENT * strength) + 10 * floor / self.share * strength
        jump = rms(torch.tensordot(self.roughness, values, 1)) - _INPUT_ROUNDING * strength
        return self._compare(is_short, sizes, allowed).maximum(jump * (h / self.share) / allowed)

    def _allowed(self, size: Tensor, excused: Tensor | None = None) -> Tensor:
        """In units of `share`."""
        excused = size.clamp(self.least, self.most) if excused is None else excused
        return torch.add(excused, size, alpha=self.rtol / self.share)

    def _compare(self, is_short: bool, sizes: Tensor, allowed: Tensor) -> Tensor:
        """The error and, but for short steps, (h |λ|)⁵, which grows with h as the error does."""
        if is_short:
            return sizes[:1] / allowed
        return (sizes[:2] / torch.addcmul(allowed, self.picks, sizes[2])) ** self.powers


def shortest(t: float) -> float:
    """No shorter step would move the clock."""
    return 1e-14 * max(t, 1)


def next_length(h: float, error: float) -> float:
    return h / 5 if math.isnan(error) else h * min(5, max(0.2, 0.9 * max(error, 1e-10) ** -0.2))
