"""The field postᵀ X f(m) of a dense associative memory, where f is the separation and m the overlaps.

The field is not linear in the rates, so there is no fixed J. Its derivative with respect to the rates is
postᵀ X f′(m) pre/N, which has rank P.
"""

from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._autograd import pull_back
from hebbtorch.couplings.base import Coupling
from hebbtorch.couplings.factors import LowRankFactors, unmixed
from hebbtorch.couplings.low_rank import LowRankCoupling
from hebbtorch.couplings.sum import SumCoupling
from hebbtorch.kernels import UnavailableError


class SeparatedCoupling(Coupling):
    """A coupling that applies a separation to the overlaps.

    Args:
        linear: The factors that J would have without the separation.
        separation: The function f of the overlaps.
        background: A further coupling whose field is added, or None.
        in_neurons: Whether tangent vectors use the neurons as coordinates, and not the patterns. With a
            background they always do.
    """

    is_linear = False

    def __init__(
        self,
        linear: LowRankFactors,
        separation: Callable[[Tensor], Tensor],
        background: Coupling | None,
        *,
        in_neurons: bool,
    ) -> None:
        self.linear, self.separation, self.background = linear, separation, background
        self.in_neurons = in_neurons or background is not None
        self.nets = linear.nets
        self.width = linear.neurons if self.in_neurons else linear.count
        if background is None:
            self.factors = linear.with_mix(self._coefficients)

    def _separated(self, overlaps: Tensor) -> Tensor:
        return self.separation(overlaps).to(overlaps.dtype)

    def _coefficients(self, overlaps: Tensor) -> Tensor:
        return self.linear.mix(self._separated(overlaps))

    def __call__(self, rates: Tensor) -> Tensor:
        field = self.linear.expand(self._coefficients(self.linear.project(rates)))
        return field if self.background is None else field + self.background(rates)

    def linearized(self, rates: Tensor, *, keeps_post: bool = False) -> Coupling:
        """Absorb X f′(m) into one of the two factors, which then differs from state to state."""
        linear, overlaps = self.linear, self.linear.project(rates)
        shape = (*_checks.broadcast("state", overlaps.shape[:-1], self.nets), linear.count, linear.neurons)
        _memory.require("The factors at each state", shape, rates, "Take fewer at once.", copies=4)
        post, pre = linear.post.expand(shape), linear.pre.expand(shape)
        if keeps_post and not self.in_neurons:
            identity = torch.eye(linear.count, dtype=rates.dtype, device=rates.device)
            pre = pull_back(self._coefficients, overlaps, identity) @ pre
        else:
            post = pull_back(self._coefficients, overlaps, post.mT).mT
        low_rank = LowRankCoupling(LowRankFactors(post, pre, unmixed))
        if self.background is not None:
            return SumCoupling(low_rank, self.background)
        return SumCoupling(low_rank) if self.in_neurons else low_rank

    def norm(self) -> Tensor:
        """Return the larger of the norms at zero activity and in full recall of the first pattern."""
        recalled = self.linear.pre[..., 0, :].sign()
        norms = [self.linearized(rates).norm().nan_to_num(0, 0) for rates in (0 * recalled, recalled)]
        return torch.maximum(*norms)

    def tensors(self) -> list[Tensor]:
        raise UnavailableError("the separation needs torch at every evaluation")

    def matrix(self) -> Tensor:
        raise_needs_fixed_j()

    def network(self, index: int) -> Coupling:
        raise_needs_fixed_j()

    def reduced(self, gains: Tensor | None) -> Tensor:
        raise_needs_fixed_j()

    def solve(self, gains: Tensor, b: Tensor) -> Tensor:
        raise_needs_fixed_j()

    def transposed(self) -> Coupling:
        raise_needs_fixed_j()


def raise_needs_fixed_j(
    remedy: str = "Leave out separation=, or ask for the Jacobian at a state.",
) -> NoReturn:
    """Raise the error for a call that needs one J for all states."""
    raise ValueError(
        f"This needs a fixed J, and a network with a separation has none: its coupling depends on the state. {remedy}"
    )
