"""Where the state at rest loses its stability."""

import functools
from collections.abc import Callable

import scipy
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.cells import Cell
from hebbtorch.model.populations import Populations
from hebbtorch.model.rules import DeepHebbianRule
from hebbtorch.theory.gains import Gains
from hebbtorch.theory.law import SpectralLaw

_MOST_DOUBLINGS = 40


def critical_gamma(
    alpha: float,
    *,
    c: float = 0.0,
    depth: int = 1,
    gains: Gains = None,
    cell: Cell | None = None,
    populations: Populations | None = None,
) -> Float[Tensor, ""]:
    """The least γ ≥ 0 at which the deep-Hebbian rule's right edge reaches 1, so that rest loses its stability.

    Args:
        alpha, gains, populations: As in `SpectralLaw`.
        c, depth: As in `DeepHebbianRule`.
        cell: As in `SpectralLaw.through`.

    Returns:
        γ. It is 0 if rest is unstable without it, and infinite if no γ gets there, as when all gains are zero.
    """

    def edge(c: float, gamma: float) -> Tensor:
        law = SpectralLaw(DeepHebbianRule(c, gamma, depth), alpha, gains, populations=populations)
        return (law if cell is None else law.through(cell)).right_edge()

    return least_unstable(edge, _checks.number("c", c), scales=cell is None and populations is None)


@torch.no_grad()
def least_unstable(edge: Callable[[float, float], Tensor], c: float, *, scales: bool) -> Float[Tensor, ""]:
    """The same for any `edge(c, gamma)`. If it `scales` with the rule, one call settles the case c = 0."""

    @functools.cache
    def excess(gamma: float) -> float:
        return edge(c, gamma).item() - 1

    plain = edge(0.0, 1.0)
    if scales and (c == 0 or plain == 0):
        return 1 / plain
    if excess(0.0) >= 0:
        return 0 * plain
    low, high = 0.0, 1 / plain.item() if scales else 0.5
    for _ in range(_MOST_DOUBLINGS):
        if excess(high) >= 0:
            return torch.full_like(plain, scipy.optimize.brentq(excess, low, high, xtol=1e-12 * high))
        low, high = high, 2 * high
    return torch.full_like(plain, torch.inf)
