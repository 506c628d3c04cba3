"""The eigenvalues that a finite share of all N have in common, because J lacks rank. They lie at zero unless it is shifted."""

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch.theory.equations import Equations
from hebbtorch.theory.mixture import Mixture
from hebbtorch.theory.symbols import LagSymbol

ROUNDING = 1e-14  # a symbol value this small beside the largest is a zero that was computed


def share_at_zero(equations: Equations) -> float:
    mixture = equations.mixture
    silent = mixture.averages(lambda gain: gain == 0)
    active = (1 - silent) * mixture.shares.numpy()
    return max(0.0, 1 - _paired(equations, active, active * (mixture.shift != 0).numpy()))


def moved_atoms(fixed: Equations, live: Mixture) -> Tensor:
    """Where a shift without disorder puts J's zeros: at the shift times each gain that more neurons share than J's rank."""
    mixture, found = fixed.mixture, [torch.zeros(0, dtype=torch.float64, device="cpu")]
    for index in np.flatnonzero((mixture.shift != 0) & (mixture.looped_variance.diagonal() == 0)):
        gains, weights = live.gains[index].values.real, live.gains[index].weights.detach()
        distinct, owners = gains.detach().unique(return_inverse=True)
        shares = torch.zeros_like(distinct).index_add(0, owners, weights)
        places = live.shift[index] * torch.zeros_like(distinct).index_add(0, owners, weights * gains) / shares
        if len(mixture) == 1:
            found.append(places[shares >= _rank(fixed) * (1 - 1e-12)])
        elif _lacks_rank(fixed, int(index)):
            found.append(places)
    return torch.cat(found)


def require_no_lines(equations: Equations) -> None:
    """One population's zeros, spread along the real axis by its gains, are part of its curves. Those of several are not."""
    mixture = equations.mixture
    for index, gains in enumerate(mixture.gains):
        if (
            len(mixture) > 1
            and mixture.shift[index]
            and len(gains.values) > 1
            and _lacks_rank(equations, index)
        ):
            raise ValueError(
                "A shift without disorder spreads a population's zero eigenvalues along a line, one for each gain, which "
                "the law does not cover. Give that population disorder or a single gain, or leave the shift out."
            )


def _lacks_rank(equations: Equations, index: int) -> bool:
    """Whether J less the shift of that population, and of all with the same, has fewer than N eigenvalues off zero."""
    mixture = equations.mixture
    places, shares = mixture.shift.numpy() * mixture.averages(torch.real), mixture.shares.numpy()
    return _paired(equations, shares, shares * (places != places[index])) < 1 - 1e-9


def _rank(equations: Equations) -> float:
    """Of the Hebbian coupling, as a share of N."""
    if not equations.mixture.is_loaded:
        return 0.0
    symbol = equations.symbol
    return equations.load * (
        1 - (0.0 if isinstance(symbol, LagSymbol) else symbol.mean(lambda x: x.abs() < ROUNDING).real)
    )


def _paired(equations: Equations, neurons: np.ndarray, shifted: np.ndarray) -> float:
    """The share of eigenvalues off zero: the most neurons that disjoint feedback loops can cover.

    Each population has so many `neurons`, of which the `shifted` are loops by themselves. All loops through the Hebbian
    coupling share its rank. This is the largest flow that can circle through the populations, a linear programme.
    """
    mixture, rank = equations.mixture, _rank(equations)
    disordered = (mixture.looped_variance > 0).numpy()
    if (disordered.diagonal() | (shifted == neurons)).all():
        return float(neurons.sum())
    if len(mixture) == 1:
        return float(min(neurons[0], rank))
    hebbian = (mixture.hebbian_variance > 0).numpy()
    # The last node stands for the patterns.
    links = np.block(
        [[disordered | np.diag(shifted > 0), hebbian.any(1, keepdims=True)], [hebbian.any(0), False]]
    )
    into, out_of = (np.eye(len(links))[:, ends] for ends in links.nonzero())
    if not links.any():
        return 0.0
    best = scipy.optimize.linprog(
        -into[:-1].sum(0), into, np.append(neurons, rank), into - out_of, np.zeros(len(links))
    )
    return round(-best.fun, 12)
