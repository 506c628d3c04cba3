"""The eigenvalues of a network's Jacobian: all of them, or the rightmost."""

from __future__ import annotations

import torch
from jaxtyping import Complex
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.spectra.decomposing import all_eigenvalues
from hebbtorch.spectra.jacobian import Jacobian, shifted
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.rightmost import SIZE_PER_EIGENVALUE, rightmost
from hebbtorch.spectra.trust import Spectrum, falling_order


@no_autocast
def eigenvalues(
    net: Network,
    state: State | None = None,
    *,
    reduced: bool = False,
    k: int | None = None,
    input: ArrayLike | None = None,
) -> Complex[Tensor, "*batch eigenvalue"]:
    """Compute the eigenvalues of 1 + τ · Jacobian. A fixed point is stable if all their real parts are below 1.

    For a plain cell, which is one that `activation=` and `form=` can give, that matrix is J diag(Φ′). If J has rank
    P and the neurons share their own dynamics, only a matrix of size V·P is decomposed, for a cell with V variables.

    Rounding can ruin the eigenvalues of a matrix that is far from normal. So groups of neurons that drive each other
    only one way are solved one by one, which is exact. An ill-conditioned rightmost eigenvalue is computed twice,
    and a warning says if rounding can move it by more than 1%, or across 1. Try float64 then, or `transient_growth`.

    Args:
        net: Any network but a deferred one.
        state: Where the Jacobian is taken, of shape `(*batch, V·N)`. With None, a plain cell gives the eigenvalues
            of J itself, whatever its Φ, and any other cell gives those at rest. A network with a `separation`
            needs a state.
        reduced: Whether to leave out the eigenvalues that a low-rank J does not move, which leaves V·P. For a
            plain cell they are N − P zeros. Nothing is left out if the neurons differ in their own dynamics.
        k: How many of the rightmost to return. None returns all. Up to a twentieth of them come from Arnoldi's
            method if the matrix is larger than 600, and either J is sparse, or the cell has several variables or
            dynamics that differ by neuron. Each copy of a repeated eigenvalue is found. On a sparse J they then
            have no gradients.
        input: A constant input, which broadcasts to `(*batch, N)` and needs a `state`. It matters only if the
            field passes through a nonlinearity, as in the rate form.

    Returns:
        Complex numbers by falling real part, of shape `(*batch, V·N)`, or fewer with `reduced` or `k`. An
        eigenvalue λ grows at the rate (Re λ − 1)/τ.

    Raises:
        ConvergenceError: If Arnoldi's method fails, and the matrix is too large to fall back on.
        MemoryError: If the matrix would not fit in memory, or if it is larger than 10,000 and Arnoldi's method
            could serve a small `k`.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons=1000, num_patterns=10, seed=0)
        >>> ht.eigenvalues(net).shape, ht.eigenvalues(net, reduced=True).shape
        (torch.Size([1000]), torch.Size([10]))
        >>> round(ht.eigenvalues(net, k=1).real.item(), 1)  # near γ and above 1, so rest is unstable
        1.6
    """
    jacobian = jacobian_at(net, state, input).reduced()
    count = jacobian.width if reduced else net.state_size
    if k is not None and (k := _checks.integer("k", k)) > count:
        raise ValueError(f"k={k} is more than the {count} eigenvalues there are. Pass 1 to {count}.")
    values = computed_eigenvalues(jacobian, k)
    return values if reduced else with_omitted(values, jacobian, k)


def computed_eigenvalues(jacobian: Jacobian, k: int | None = None) -> Complex[Tensor, "*batch eigenvalue"]:
    """Compute the eigenvalues of 1 + D in the Jacobian's own coordinates, or the `k` rightmost, by falling real part."""
    if k is not None and k <= jacobian.width // SIZE_PER_EIGENVALUE and _iterates(jacobian):
        found = Spectrum.stacked([rightmost(each, k) for each in jacobian.members()], jacobian.batch)
    else:
        found = all_eigenvalues(jacobian)
    found.warn_if_doubtful()
    return found.values[..., :k]


def _iterates(jacobian: Jacobian) -> bool:
    """Whether to use Arnoldi's method. It has no gradients, so they send all but a sparse J to the dense matrix."""
    return jacobian.is_sparse or (jacobian.prefers_products and not jacobian.is_differentiated())


def omitted_eigenvalues(jacobian: Jacobian) -> tuple[Complex[Tensor, "*batch variable"], int]:
    """Return the eigenvalues of 1 + D that the Jacobian's coordinates leave out, and how often each occurs."""
    if jacobian.omitted is None:
        return jacobian.like.new_empty((*jacobian.batch, 0), dtype=jacobian.like.dtype.to_complex()), 0
    block = shifted(jacobian.omitted.block, 1)
    values = (
        block[..., 0].to(block.dtype.to_complex()) if block.shape[-1] == 1 else torch.linalg.eigvals(block)
    )
    return values.expand(*jacobian.batch, -1), jacobian.omitted.copies


def with_omitted(values: Tensor, jacobian: Jacobian, k: int | None = None) -> Tensor:
    """Merge the computed `values` with the omitted ones, by falling real part, and keep the `k` rightmost."""
    omitted, copies = omitted_eigenvalues(jacobian)
    if not copies:
        return values[..., :k]
    # Sorting the few different values and then repeating them is quicker than sorting them all.
    different, copies = torch.cat([values, omitted], -1), min(copies, k or copies)
    order, total = falling_order(different), values.shape[-1] + copies * omitted.shape[-1]
    ends = torch.where(order < values.shape[-1], 1, copies).cumsum(-1)[..., :-1]
    places = order.new_zeros((*jacobian.batch, total)).scatter_(-1, ends, 1).cumsum(-1)
    return different.gather(-1, order).gather(-1, places[..., :k])
