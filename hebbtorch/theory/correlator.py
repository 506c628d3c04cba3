"""The eigenvector correlator, from a solution of the equations."""

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory.equations import Interior
from hebbtorch.theory.mixture import Mixture


def correlator(mixture: Mixture, found: Interior, s: Tensor, p: Tensor | None, inside: Tensor) -> Tensor:
    """The correlator O at each point.

    A group is a set of populations that share a feedback loop. `inside` says, for each point and population,
    whether the point lies in the spectrum of that population's group. The squared entries of a group's right
    eigenvectors are proportional to p, and those of its left ones to s. They spread beyond the group: the
    right ones to the populations that it drives, and the left ones to those that drive it.
    """
    loops, p = mixture.loops, torch.ones_like(s) if p is None else p
    total = s.new_zeros(len(s))
    for group in loops.groups:
        member = np.isin(np.arange(len(mixture)), group)
        downstream, upstream = loops.reaches[:, group[0]] & ~member, loops.reaches[group[0]] & ~member
        right, left = p * torch.from_numpy(member), s * torch.from_numpy(member)
        if downstream.any() or upstream.any():
            hebbian = torch.outer(mixture.receives, mixture.sends).square()
            variance = found.power[:, None, None] * hebbian + mixture.variance
            right = _spread(right, variance * found.C[:, None], downstream)
            left = _spread(left, variance.mT * found.C[:, None], upstream)
        own = (found.A * right).sum(-1) * (found.C * left).sum(-1) / torch.pi
        # Where two spectra overlap and one group drives the other, the overlaps grow faster than N.
        own = torch.where(inside[:, downstream | upstream].any(-1), torch.inf, own)
        total += torch.where(inside[:, group[0]], own, 0.0)
    return total


def _spread(sizes: Tensor, transfer: Tensor, onto: np.ndarray) -> Tensor:
    """Solve x = sizes + transfer · x for the populations that `onto` marks. The others keep their sizes."""
    identity = torch.eye(len(onto), dtype=sizes.dtype, device=sizes.device)
    system = identity - torch.from_numpy(onto)[:, None] * transfer
    return torch.linalg.solve_ex(system, sizes[..., None]).result[..., 0]
