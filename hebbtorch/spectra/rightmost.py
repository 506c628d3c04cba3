"""The rightmost eigenvalues of one large Jacobian, by the cheapest way that gets them right.

A J of rank P moves only about V·P eigenvalues far. The others stay among those of the neurons' own blocks A. Where those
differ between neurons they form a crowd, in which Arnoldi's method cannot tell one eigenvalue from the next.
"""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.spectra.arnoldi import SPARE, arnoldi
from hebbtorch.spectra.decomposing import all_eigenvalues, falling
from hebbtorch.spectra.jacobian import Jacobian

_MOST_AS_LAST_RESORT = 4000  # the size of a matrix that is decomposed after all, which takes some seconds
_ROUGH = 1e-3  # a tolerance that Arnoldi's method meets in a crowd too
_RESTARTS_IN_A_CROWD = 5


def must_iterate(member: Jacobian) -> bool:
    """Whether the matrix is too costly even as a last resort."""
    return member.is_sparse or member.width > _MOST_AS_LAST_RESORT


def rightmost(member: Jacobian, k: int) -> Complex[Tensor, " k"]:
    """Of 1 + D for one state, by falling real part."""
    try:
        crowd = member.crowd()
        return arnoldi(member, k) if crowd is None else _beside_a_crowd(member, falling(crowd), k)
    except ConvergenceError:
        if must_iterate(member):
            raise
        return all_eigenvalues(member)[:k]


def _beside_a_crowd(member: Jacobian, crowd: Tensor, k: int) -> Tensor:
    """A rough search tells how many eigenvalues stand clear of the crowd, and an exact one then asks for no more."""
    rough = arnoldi(member, k + SPARE, spare=0, tolerance=_ROUGH)
    margin = 2 * _ROUGH * (1 + float(rough.abs().max()))
    clear = int((rough.real > crowd[0].real + margin).sum())
    if clear >= k:
        return arnoldi(member, k, spare=clear - k)
    try:
        return arnoldi(member, k, restarts=_RESTARTS_IN_A_CROWD)
    except ConvergenceError:
        # Among P + k neurons there are k directions that J does not read, and they move as those neurons' blocks say.
        spread = float((crowd[0] - crowd[: member.rank + k]).real.max())
        if not must_iterate(member):
            raise
        if spread > 10 * margin:  # so thin a crowd yields to patience
            return arnoldi(member, k)
    warn(
        "Some of the rightmost eigenvalues lie in the crowd of the neurons' own, where they cannot be told apart. "
        f"Their real parts are right to about {10 ** math.ceil(math.log10(max(margin, spread))):g}."
    )
    return torch.cat([arnoldi(member, clear, spare=0) if clear else crowd[:0], crowd[: k - clear]])
