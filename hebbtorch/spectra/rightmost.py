"""The rightmost eigenvalues of one large Jacobian, by the cheapest way that gets them right.

A J of rank P moves only about V·P eigenvalues far. The others stay among those of the neurons' own blocks A. Where those
differ between neurons they form a crowd, in which Arnoldi's method cannot tell one eigenvalue from the next.
"""

import math

from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.couplings.base import MOST_DECOMPOSED
from hebbtorch.spectra.arnoldi import SPARE, arnoldi, checked_arnoldi
from hebbtorch.spectra.components import Components
from hebbtorch.spectra.decomposing import all_eigenvalues, falling, judged
from hebbtorch.spectra.jacobian import MOST_DIRECT, Jacobian
from hebbtorch.spectra.trust import Spectrum

FEW = 20  # Arnoldi's method pays for at most one eigenvalue in so many
_MOST_AS_LAST_RESORT = 4000  # the size of a matrix that is decomposed after all, which takes some seconds
_ROUGH = 1e-3  # a tolerance that Arnoldi's method meets in a crowd too
_RESTARTS_IN_A_CROWD = 5


def must_iterate(member: Jacobian) -> bool:
    """Whether the matrix is too costly even as a last resort."""
    return member.is_sparse or member.width > _MOST_AS_LAST_RESORT


def rightmost(member: Jacobian, k: int) -> Spectrum:
    """Of 1 + D for one state."""
    matrix = member.compressed() if member.is_sparse else None
    if matrix is None or (components := Components(matrix)).count == 1:
        return _of_one_component(member, k)
    largest = max(MOST_DIRECT, min(FEW * k, MOST_DECOMPOSED))
    parts = [judged(blocks, judges_all=True) for blocks in components.blocks(member.like, largest)]
    parts += [_of_one_component(part, min(k, part.width // 4)) for part in components.larger(member, largest)]
    return Spectrum.joined(parts).first(k)


def _of_one_component(member: Jacobian, k: int) -> Spectrum:
    try:
        crowd = member.crowd()
        found = checked_arnoldi(member, k) if crowd is None else _beside_a_crowd(member, falling(crowd), k)
        if must_iterate(member) or not found.is_ill_conditioned().any():
            return found
    except ConvergenceError:
        if must_iterate(member):
            raise
    return all_eigenvalues(member, judges_all=True).first(k)


def _beside_a_crowd(member: Jacobian, crowd: Tensor, k: int) -> Spectrum:
    """A rough search tells how many eigenvalues stand clear of the crowd, and an exact one then asks for no more."""
    rough = arnoldi(member, k + SPARE, spare=0, tolerance=_ROUGH)
    margin = 2 * _ROUGH * (1 + float(rough.abs().max()))
    clear = int((rough.real > crowd[0].real + margin).sum())
    if clear >= k:
        return checked_arnoldi(member, k, spare=clear - k)
    try:
        return checked_arnoldi(member, k, restarts=_RESTARTS_IN_A_CROWD)
    except ConvergenceError:
        # Among P + k neurons there are k directions that J does not read, and they move as those neurons' blocks say.
        spread = float((crowd[0] - crowd[: member.rank + k]).real.max())
        if not must_iterate(member):
            raise
        if spread > 10 * margin:  # so thin a crowd yields to patience
            return checked_arnoldi(member, k)
    warn(
        "Some of the rightmost eigenvalues lie in the crowd of the neurons' own, where they cannot be told apart. "
        f"Their real parts are right to about {10 ** math.ceil(math.log10(max(margin, spread))):g}."
    )
    outside = [checked_arnoldi(member, clear, spare=0)] if clear else []
    return Spectrum.joined([*outside, Spectrum.of(crowd[: k - clear])])
