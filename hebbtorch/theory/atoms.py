"""Atoms of the spectrum: single values at which a finite share of all N eigenvalues lie.

They arise where J has less than full rank, and lie at zero unless J is shifted.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch.theory.equations import Equations
from hebbtorch.theory.mixture import Mixture
from hebbtorch.theory.symbols import LagSymbol

ROUNDING = 1e-14  # a value of the symbol this small, relative to the largest, counts as zero


def share_at_zero(equations: Equations) -> float:
    """The share of all N eigenvalues that are exactly zero."""
    mixture = equations.mixture
    silent = mixture.averages(lambda gain: gain == 0)
    active = (1 - silent) * mixture.shares.numpy()
    return max(0.0, 1 - _share_off_zero(equations, active, active * (mixture.shift != 0).numpy()))


def moved_atoms(detached: Equations, attached: Mixture) -> Tensor:
    """The atoms that a shift has moved off zero, in populations without disorder.

    There is one at the shift times each gain that so many neurons share that J's rank cannot cover them. The
    positions carry the gradients of `attached`.
    """
    mixture, found = detached.mixture, [torch.zeros(0, dtype=torch.float64, device="cpu")]
    for index in np.flatnonzero((mixture.shift != 0) & (mixture.looped_variance.diagonal() == 0)):
        gains, weights = attached.gains[index].values.real, attached.gains[index].weights.detach()
        distinct, owners = gains.detach().unique(return_inverse=True)
        shares = torch.zeros_like(distinct).index_add(0, owners, weights)
        places = (
            attached.shift[index] * torch.zeros_like(distinct).index_add(0, owners, weights * gains) / shares
        )
        if len(mixture) == 1:
            found.append(places[shares >= _hebbian_rank(detached) * (1 - 1e-12)])
        elif _lacks_rank(detached, int(index)):
            found.append(places)
    return torch.cat(found)


def require_no_lines(equations: Equations) -> None:
    """Refuse a shift that spreads the zero eigenvalues of one of several populations along the real axis.

    With a single population, that line is part of the traced boundary. With several, the tracer misses it.
    """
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
    """Whether J, less the shift of population `index`, has a finite share of zero eigenvalues.

    Populations with the same shift lose theirs too.
    """
    mixture = equations.mixture
    places, shares = mixture.shift.numpy() * mixture.averages(torch.real), mixture.shares.numpy()
    return _share_off_zero(equations, shares, shares * (places != places[index])) < 1 - 1e-9


def _hebbian_rank(equations: Equations) -> float:
    """The rank of the Hebbian coupling, divided by N."""
    if not equations.mixture.is_loaded:
        return 0.0
    symbol = equations.symbol
    vanishing = 0.0 if isinstance(symbol, LagSymbol) else symbol.mean(lambda x: x.abs() < ROUNDING).real
    return equations.load * (1 - vanishing)


def _share_off_zero(equations: Equations, neurons: np.ndarray, shifted: np.ndarray) -> float:
    """The share of nonzero eigenvalues, which is the most neurons that disjoint feedback loops can cover.

    `neurons` has each population's share of N, and `shifted` the part of it whose shift makes each neuron a
    loop by itself. All loops through the Hebbian coupling together are limited by its rank. So the answer is
    the largest flow that can circulate through the populations, which a linear programme finds.
    """
    mixture, rank = equations.mixture, _hebbian_rank(equations)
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
