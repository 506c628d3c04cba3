"""The rightmost eigenvalues of one large Jacobian, by the cheapest way that gets them right.

A J of rank P moves only about V·P eigenvalues far, which are the outliers. The others stay among those of the neurons'
own blocks A. Where those differ between neurons they form a dense bulk, in which Arnoldi's method cannot tell one
eigenvalue from the next.
"""

import math

from torch import Tensor

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.couplings.base import MAX_DENSE_NEURONS
from hebbtorch.spectra.arnoldi import SPARE, arnoldi, checked_arnoldi
from hebbtorch.spectra.components import Components
from hebbtorch.spectra.decomposing import all_eigenvalues, by_falling_real_part, with_uncertainties
from hebbtorch.spectra.jacobian import MAX_DIRECT_SIZE, Jacobian
from hebbtorch.spectra.trust import Spectrum

SIZE_PER_EIGENVALUE = 20  # Arnoldi's method pays only if the matrix is this many times larger than k
_MAX_AS_LAST_RESORT = 4000  # a matrix up to this size is decomposed if Arnoldi's method fails
_ROUGH = 1e-3  # a tolerance that Arnoldi's method meets even in the bulk
_RESTARTS_IN_THE_BULK = 5


def must_iterate(member: Jacobian) -> bool:
    """Whether decomposing the matrix is too costly even as a last resort."""
    return member.is_sparse or member.width > _MAX_AS_LAST_RESORT


def rightmost(member: Jacobian, k: int) -> Spectrum:
    """Find the `k` rightmost eigenvalues of 1 + D for one state."""
    matrix = member.to_scipy_csr() if member.is_sparse else None
    if matrix is None or (components := Components(matrix)).count == 1:
        return _of_one_component(member, k)
    largest = max(MAX_DIRECT_SIZE, min(SIZE_PER_EIGENVALUE * k, MAX_DENSE_NEURONS))
    parts = [
        with_uncertainties(blocks, checks_all=True) for blocks in components.blocks(member.like, largest)
    ]
    parts += [_of_one_component(part, min(k, part.width // 4)) for part in components.larger(member, largest)]
    return Spectrum.joined(parts).first(k)


def _of_one_component(member: Jacobian, k: int) -> Spectrum:
    """Try Arnoldi's method. If it fails or is doubtful, decompose the matrix where that is affordable."""
    try:
        bulk = member.bulk_eigenvalues()
        found = (
            checked_arnoldi(member, k)
            if bulk is None
            else _beside_the_bulk(member, by_falling_real_part(bulk), k)
        )
        if must_iterate(member) or not found.is_ill_conditioned().any():
            return found
    except ConvergenceError:
        if must_iterate(member):
            raise
    return all_eigenvalues(member, checks_all=True).first(k)


def _beside_the_bulk(member: Jacobian, bulk: Tensor, k: int) -> Spectrum:
    """Count the outliers by a rough search, so that the exact search need not reach into the bulk.

    If `k` does reach into it and the search fails, the neurons' own eigenvalues stand in, with a warning.
    """
    rough = arnoldi(member, k + SPARE, spare=0, tolerance=_ROUGH)
    margin = 2 * _ROUGH * (1 + float(rough.abs().max()))
    outliers = int((rough.real > bulk[0].real + margin).sum())
    if outliers >= k:
        return checked_arnoldi(member, k, spare=outliers - k)
    try:
        return checked_arnoldi(member, k, restarts=_RESTARTS_IN_THE_BULK)
    except ConvergenceError:
        # Among any P + k neurons, J maps k directions to zero, and those follow the neurons' own blocks. So the
        # spread of the first P + k eigenvalues of the bulk estimates the error of letting them stand in.
        spread = float((bulk[0] - bulk[: member.rank + k]).real.max())
        if not must_iterate(member):
            raise
        if spread > 10 * margin:  # the bulk is so thin that more restarts will resolve it
            return checked_arnoldi(member, k)
    warn(
        "Some of the rightmost eigenvalues lie in the crowd of the neurons' own, where they cannot be told apart. "
        f"Their real parts are right to about {10 ** math.ceil(math.log10(max(margin, spread))):g}."
    )
    outside = [checked_arnoldi(member, outliers, spare=0)] if outliers else []
    return Spectrum.joined([*outside, Spectrum.of(bulk[: k - outliers])])
