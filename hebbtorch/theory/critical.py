"""Where the state at rest loses its stability."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping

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

_MAX_DOUBLINGS = 40


def critical_gamma(
    alpha: float,
    *,
    c: float = 0.0,
    depth: int = 1,
    gains: Gains = None,
    cell: Cell | None = None,
    populations: Populations | None = None,
    state: Mapping[str, float] | None = None,
) -> Float[Tensor, ""]:
    """Find the least γ ≥ 0 at which an infinitely large deep-Hebbian network loses its stability at rest.

    That is where the right edge of the spectrum reaches 1. The crossing is bracketed by doubling γ, and then
    found by Brent's method. For c = 0 without a cell or populations, the edge is proportional to γ and needs
    no search.

    Args:
        alpha: The load P/N.
        c: The rule's weight at lag 0.
        depth: The rule has weight γ at lags 1 to `depth`.
        gains: The gains Φ′ of the neurons: None for 1, the values of one state, `(N,)`, or
            `GaussianCurrents`. With `populations` it may be a list with an entry for each.
        cell: A neuron model whose parameters are the same in all neurons. Its own slope at rest multiplies
            the gains. None stands for τ dr/dt = −r + J Φ(r), with Φ′ given by `gains`.
        populations: The types of neuron and the couplings between them, or None for one type.
        state: The value of each variable, by name, at which to take the cell's response in place of its rest.
            All neurons are treated as if they were in this state. Pass it for a cell that fires at rest.

    Returns:
        γ, as a float64 scalar without gradients. It is 0 if rest is unstable already at γ = 0, and infinite
        if no γ makes it so, as when all gains are zero.

    Raises:
        ConvergenceError: If the right edge cannot be found for some γ on the way.

    Examples:
        For c = 0 and depth 1, the paper's closed form is 1/√(1 + α).

        >>> round(ht.critical_gamma(alpha=0.5625).item(), 4)
        0.8
    """
    if state is not None and cell is None:
        raise ValueError("state gives the values of a cell's variables. Pass cell too, or use gains.")

    def edge(c: float, gamma: float) -> Tensor:
        law = SpectralLaw(DeepHebbianRule(c, gamma, depth), alpha, gains, populations=populations)
        return (law if cell is None else law.through(cell, state=state)).right_edge()

    return least_unstable(edge, _checks.number("c", c), scales=cell is None and populations is None)


@torch.no_grad()
def least_unstable(edge: Callable[[float, float], Tensor], c: float, *, scales: bool) -> Float[Tensor, ""]:
    """The least γ ≥ 0 at which `edge(c, gamma)` reaches 1.

    `scales` says that the edge is proportional to the rule's weights, so that one call settles c = 0.
    """

    @functools.cache
    def excess(gamma: float) -> float:
        return edge(c, gamma).item() - 1

    unit_edge = edge(0.0, 1.0)
    if scales and (c == 0 or unit_edge == 0):
        return 1 / unit_edge
    if excess(0.0) >= 0:
        return 0 * unit_edge
    low, high = 0.0, 1 / unit_edge.item() if scales else 0.5
    for _ in range(_MAX_DOUBLINGS):
        if excess(high) >= 0:
            return torch.full_like(unit_edge, scipy.optimize.brentq(excess, low, high, xtol=1e-12 * high))
        low, high = high, 2 * high
    return torch.full_like(unit_edge, torch.inf)
