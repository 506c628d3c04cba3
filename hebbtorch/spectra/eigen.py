"""The eigenvalues of a network's Jacobian: all of them, or the rightmost."""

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
from hebbtorch.spectra.rightmost import FEW, rightmost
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
    """The eigenvalues of 1 + τ · Jacobian, which for a plain cell is J Φ′. A state is stable if all real parts are below 1.

    Args:
        net: Any network but a deferred one.
        state: Where the Jacobian is taken. Without it, a cell that `activation=` and `form=` could give has the
            eigenvalues of J itself, and any other has those at rest.
        reduced: Leave out the eigenvalues that a low-rank J does not move, where the neurons are alike enough to tell.
            For a plain cell they are N − P zeros.
        k: Find only so many of the rightmost. For a large Jacobian that has no small matrix they come from Arnoldi's
            method, which raises `ConvergenceError` if it fails. On a sparse J they then have no gradients.
        input: A constant input, which matters if the field passes a nonlinearity, as in the rate form.

    Returns:
        Complex numbers by falling real part, of shape (*batch, V·N) for a cell with V variables, or fewer.
        If rounding alone can move the rightmost far, or across 1, that gets a warning.
    """
    jacobian = jacobian_at(net, state, input).reduced()
    count = jacobian.width if reduced else net.state_size
    if k is not None and (k := _checks.integer("k", k)) > count:
        raise ValueError(f"k={k} is more than the {count} eigenvalues there are. Pass 1 to {count}.")
    values = computed_eigenvalues(jacobian, k)
    return values if reduced else with_omitted(values, jacobian, k)


def computed_eigenvalues(jacobian: Jacobian, k: int | None = None) -> Complex[Tensor, "*batch eigenvalue"]:
    """Those of 1 + D in the Jacobian's own coordinates, or the `k` rightmost, by falling real part."""
    if k is not None and k <= jacobian.width // FEW and _iterates(jacobian):
        found = Spectrum.stacked([rightmost(each, k) for each in jacobian.members()], jacobian.batch)
    else:
        found = all_eigenvalues(jacobian)
    found.warn_if_doubtful()
    return found.values[..., :k]


def _iterates(jacobian: Jacobian) -> bool:
    """Only the matrix gives gradients."""
    return jacobian.is_sparse or (jacobian.prefers_products and not jacobian.is_differentiated())


def omitted_eigenvalues(jacobian: Jacobian) -> tuple[Complex[Tensor, "*batch variable"], int]:
    """Those of 1 + D that the Jacobian's coordinates leave out, and how often each occurs."""
    if jacobian.omitted is None:
        return jacobian.like.new_empty((*jacobian.batch, 0), dtype=jacobian.like.dtype.to_complex()), 0
    block = shifted(jacobian.omitted.block, 1)
    values = (
        block[..., 0].to(block.dtype.to_complex()) if block.shape[-1] == 1 else torch.linalg.eigvals(block)
    )
    return values.expand(*jacobian.batch, -1), jacobian.omitted.copies


def with_omitted(values: Tensor, jacobian: Jacobian, k: int | None = None) -> Tensor:
    """The computed `values` together with the omitted ones, or the `k` rightmost of them all."""
    omitted, copies = omitted_eigenvalues(jacobian)
    if not copies:
        return values[..., :k]
    # Sorting the few different values and then repeating them is quicker than sorting them all.
    different, copies = torch.cat([values, omitted], -1), min(copies, k or copies)
    order, total = falling_order(different), values.shape[-1] + copies * omitted.shape[-1]
    ends = torch.where(order < values.shape[-1], 1, copies).cumsum(-1)[..., :-1]
    places = order.new_zeros((*jacobian.batch, total)).scatter_(-1, ends, 1).cumsum(-1)
    return different.gather(-1, order).gather(-1, places[..., :k])
