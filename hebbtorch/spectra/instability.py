"""How many directions of a fixed point are unstable, where that can be told."""

import math

import torch
from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.spectra.arnoldi import SPARE
from hebbtorch.spectra.decomposing import all_eigenvalues
from hebbtorch.spectra.eigen import omitted_eigenvalues
from hebbtorch.spectra.jacobian import Jacobian
from hebbtorch.spectra.rightmost import must_iterate, rightmost
from hebbtorch.spectra.trust import Spectrum

_COUNTS = (2, 16, 64)  # how many of the rightmost eigenvalues are asked for, in turn


def instability(jacobian: Jacobian, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Count the eigenvalues of 1 + D with a real part above 1, and find the largest real part.

    Members whose stability is undecided get −1 and NaN. The results for those that are not `wanted` mean nothing.
    """
    if jacobian.prefers_products:
        flags = enumerate(wanted.flatten().tolist())
        found = [
            _count_by_products(jacobian.member(index)) if flag else (-1, math.nan) for index, flag in flags
        ]
        counts, edges = jacobian.like.new_tensor(found).mT.reshape(2, *wanted.shape)
    else:
        counts, edges = _count(all_eigenvalues(jacobian, checks_all=True), wanted)
    omitted, copies = omitted_eigenvalues(jacobian)
    counts = torch.where(counts < 0, -1, counts.long() + copies * (omitted.real > 1).sum(-1))
    return counts, torch.cat([edges[..., None], omitted.real], -1).amax(-1)


def _count(found: Spectrum, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Return the count and the largest real part from known eigenvalues, and warn where rounding leaves them open."""
    crossing = found.may_cross_one() & wanted[..., None]
    undecided, real = crossing.any(-1), found.values.real
    if (crossing & found.is_ill_conditioned()).any():
        warn(
            "At a fixed point, rounding alone can move eigenvalues across 1, so its stability is undecided. The Jacobian is far "
            "from normal, as that of a feedforward chain is. Use float64, or judge stability by a run."
        )
    elif undecided.any():
        warn(
            "A fixed point has an eigenvalue within rounding of 1, as at a bifurcation, so its stability is undecided.",
            UserWarning,
        )
    Spectrum(found.values, found.uncertainties * (wanted & ~undecided)[..., None]).warn_if_doubtful()
    return torch.where(undecided, -1, (real > 1).sum(-1)), torch.where(undecided, torch.nan, real[..., 0])


def _count_by_products(member: Jacobian) -> tuple[int, float]:
    try:
        count, edge = _count(_up_to_the_first_stable(member), member.like.new_ones((), dtype=torch.bool))
    except ConvergenceError:
        warn("Arnoldi's method did not converge at a fixed point, so its stability is undecided.")
        return -1, math.nan
    return int(count), float(edge)


def _up_to_the_first_stable(member: Jacobian) -> Spectrum:
    """Find the rightmost eigenvalues, as far as the first that is stable."""
    for k in _COUNTS:
        if 2 * (k + SPARE) > member.width:
            break
        found = rightmost(member, k)
        if found.values.real[-1] <= 1 or found.may_cross_one().any():
            return found
        if k == _COUNTS[-1] and must_iterate(member):
            warn(f"A fixed point has {k} unstable directions or more. No further ones were counted.")
            return found
    return all_eigenvalues(member, checks_all=True)
