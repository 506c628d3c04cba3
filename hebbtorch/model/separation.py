"""Functions of the overlaps that make a dense associative memory."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn

from hebbtorch import _checks

Separation: TypeAlias = Callable[[Tensor], Tensor]
"""A torch function of the overlaps that makes a network a dense associative memory, such as `lambda m: m**2`.

It takes overlaps of shape `(*batch, P)` and returns that shape. It may mix the patterns, as a softmax does, but
not the members of a batch. Autograd gives its Jacobian, and a kink or jump in it gets no warning.
"""


class Power(nn.Module):
    """The separation f(m) = m ** `exponent`, for a whole exponent."""

    def __init__(self, exponent: int) -> None:
        super().__init__()
        self.exponent = _checks.integer("exponent", exponent)

    def forward(self, overlaps: Tensor) -> Tensor:
        return overlaps**self.exponent

    def extra_repr(self) -> str:
        return f"exponent={self.exponent}"


class Softmax(nn.Module):
    """The separation f(m) = softmax(`beta` · m), taken over the patterns."""

    def __init__(self, beta: float) -> None:
        super().__init__()
        self.beta = _checks.positive_constant("beta", beta)

    def forward(self, overlaps: Tensor) -> Tensor:
        return (self.beta * overlaps).softmax(-1)

    def extra_repr(self) -> str:
        return f"beta={self.beta:g}"


@torch.no_grad()
def checked_separation(function: object, factor: Tensor) -> Separation | None:
    """Check the argument `separation`, by trying it on overlaps for a `factor` of J of shape (*batch, P, N)."""
    if function is None:
        return None
    if not callable(function):
        raise TypeError(
            f"{_checks.described('separation', function)} is not a function. Pass one of the overlaps, such as lambda m: m**2."
        )
    # Runs and Jacobians put further axes in front, and what is there must not change a member's result.
    shape = (2, *factor.shape[:-1])
    overlaps = torch.linspace(
        0.1, 0.9, torch.Size(shape).numel(), dtype=factor.dtype, device=factor.device
    ).view(shape)
    together = function(overlaps.clone())
    if not isinstance(together, Tensor) or together.shape != shape:
        came = (
            f"shape {tuple(together.shape)}"
            if isinstance(together, Tensor)
            else f"a {type(together).__name__}"
        )
        raise ValueError(
            f"separation returns {came} for overlaps of shape {shape}. Return a tensor of their shape."
        )
    alone = function(overlaps[1].clone())
    if alone.shape != shape[1:] or not torch.allclose(
        together[1], alone, rtol=1e-3, atol=1e-6, equal_nan=True
    ):
        raise ValueError(
            "separation mixes the members of a batch, or draws random numbers. Keep to the last axis, as in m.softmax(-1)."
        )
    return function
