"""Where the state at rest loses its stability."""

import functools
from collections.abc import Callable

import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.model.rules import DeepHebbianRule
from hebbtorch.theory.law import Gains, SpectralLaw


def critical_gamma(alpha: float, *, c: float = 0.0, depth: int = 1, gains: Gains = None) -> Float[Tensor, ""]:
    """The least γ ≥ 0 at which the deep-Hebbian rule's right edge reaches 1.

    It is 0 if `c` alone gets there, and infinite if all gains are zero.
    """
    return least_unstable(
        lambda c, gamma: SpectralLaw(DeepHebbianRule(c, gamma, depth), alpha, gains), _checks.number("c", c)
    )


@torch.no_grad()
def least_unstable(law: Callable[[float, float], SpectralLaw], c: float) -> Float[Tensor, ""]:
    """The same for any `law(c, gamma)` that scales with the rule, as a diluted one does."""

    @functools.cache
    def excess(gamma: float) -> float:
        return law(c, gamma).right_edge().item() - 1

    plain = law(0.0, 1.0).right_edge()
    if c == 0 or plain == 0:
        return 1 / plain
    if excess(0.0) >= 0:
        return 0 * plain
    low, high = 0.0, 1 / plain.item()
    while excess(high) < 0:
        low, high = high, 2 * high
    return torch.full_like(plain, scipy.optimize.brentq(excess, low, high, xtol=1e-12 * high))
