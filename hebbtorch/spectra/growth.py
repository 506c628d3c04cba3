"""How much a small perturbation can grow before it decays."""

from __future__ import annotations

import math

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.products import scale_columns
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.spectra.arnoldi import largest_eigenvalue
from hebbtorch.spectra.jacobian import Jacobian, WholeJacobian
from hebbtorch.spectra.linearizer import jacobian_at
from hebbtorch.spectra.of_cells import CellJacobian

_MAX_EXPONENTIATED = 2000  # the size of a matrix whose exponential and norm take some seconds
_TAYLOR_TERMS = {torch.float32: 14, torch.float64: 24}  # enough for a matrix of norm 2


@no_autocast
def transient_growth(
    net: Network, times: ArrayLike, state: State | None = None, *, input: ArrayLike | None = None
) -> Float[Tensor, "time *batch"]:
    """Compute the largest factor by which a small perturbation can have grown after each of some times.

        ‖exp(D t/τ)‖₂

    D is τ times the Jacobian, which for the default cell is −1 + J diag(Φ′). If D is far from normal, the factor
    can be large for a while although every eigenvalue is stable.

    Where J has low rank and the neurons share their own dynamics, the exponential is taken in a basis of J's two
    factors. Above a size of 2,000, a Jacobian on which `eigenvalues` would use Arnoldi's method, such as a sparse
    one, is applied to vectors and not written out, unless gradients are wanted.

    Args:
        net: Any network but a deferred one.
        times: One time or a list of T, from 0 up, in the unit of `net.tau`.
        state: Where the Jacobian is taken, of shape `(*batch, V·N)`. With None, D is −1 + J for a cell that
            `activation=` and `form=` can give, and is taken at rest for any other.
        input: A constant input, which broadcasts to `(*batch, N)` and needs a `state`. It matters only if the
            field passes through a nonlinearity, as in the rate form.

    Returns:
        The factors, of shape `(T, *batch)`. One that overflows is infinite.

    Raises:
        ConvergenceError: If Lanczos' method fails on a large Jacobian.
        MemoryError: If a matrix that is needed would be too large.

    Examples:
        >>> chain = ht.DenseNetwork([[0.0, 0.0], [10.0, 0.0]], tau=1)  # stable, but far from normal
        >>> ht.transient_growth(chain, [0, 1, 10]).round(decimals=2)
        tensor([1.0000, 3.7200, 0.0000])
    """
    jacobian = jacobian_at(net, state, input)
    t = _checks.tensor("times", times, dtype=net.dtype, device=net.device)
    if t.ndim > 1 or t.numel() == 0 or t.min() < 0:
        raise ValueError(
            f"times has shape {tuple(t.shape)} or a negative entry. Pass a list of times from 0 up."
        )
    t = t.reshape(-1) / net.tau

    if (
        isinstance(jacobian, CellJacobian)
        and jacobian.shares_state
        and (factors := jacobian.coupling.factors)
    ):
        matrices = _restricted(jacobian, factors)
    elif _goes_by_products(jacobian, t):
        transposed, sizes = jacobian.transposed(), jacobian.norm().flatten().tolist()
        members = zip(jacobian.members(), transposed.members(), sizes, strict=True)
        norms = [[_growth_by_products(*member, time) for time in t.tolist()] for member in members]
        return t.new_tensor(norms).mT.reshape(len(t), *jacobian.batch)
    else:
        matrices = [jacobian.matrix()]
    by_matrix = [torch.stack([_exponential_norm(matrix * time) for time in t]) for matrix in matrices]
    return torch.stack(by_matrix).amax(0)


def _exponential_norm(matrix: Tensor) -> Tensor:
    """Compute ‖exp(matrix)‖₂, which is infinite where the exponential overflows."""
    propagator = torch.linalg.matrix_exp(matrix)
    finite = propagator.isfinite().all(-1).all(-1)
    norm = torch.linalg.matrix_norm(torch.where(finite[..., None, None], propagator, 0), 2)
    return torch.where(finite, norm, torch.inf)


def _restricted(jacobian: CellJacobian, factors: LowRankFactors) -> list[Tensor]:
    """Split D into two small matrices, the larger of whose exponentials has the norm of exp(D).

    One is D in an orthonormal basis of the rows of J's factors, weighted by B and C. The other is the block A, which
    acts on all other directions, if there are any.
    """
    blocks, count = jacobian.blocks, jacobian.variables
    sides = ((factors.post, blocks.input, blocks.driven), (factors.pre, blocks.output, blocks.sent))
    spanning: dict[int, Tensor] = {}
    for factor, block, used in sides:
        is_shared = block.shape[-1] == 1
        weighted = [factor] if is_shared else [scale_columns(factor, block[..., k, :]) for k in used]
        spanning |= {id(each): each for each in weighted}  # post and pre are often one tensor
    basis = torch.linalg.qr(torch.cat(torch.broadcast_tensors(*spanning.values()), -2).mT).Q

    written, read = (
        torch.cat([factor @ (block[..., k, :, None] * basis) for k in range(count)], -1)
        for factor, block, _ in sides
    )
    size, block = basis.shape[-1], blocks.state[..., 0].expand(*jacobian.batch, count, count)
    own = block[..., :, None, :, None] * torch.eye(size, dtype=basis.dtype, device=basis.device)[:, None, :]
    matrix = written.mT @ factors.mix(read.mT).mT / factors.neurons + own.flatten(-4, -3).flatten(-2)
    return [matrix, block] if size < factors.neurons else [matrix]


def _goes_by_products(jacobian: WholeJacobian, times: Tensor) -> bool:
    """Whether to work by products with vectors, and not with the matrix. Only the matrix gives gradients."""
    if jacobian.width <= _MAX_EXPONENTIATED or not jacobian.reduced().prefers_products:
        return False
    return not (_checks.differentiated(times) or jacobian.is_differentiated())


def _growth_by_products(jacobian: Jacobian, transposed: Jacobian, size: float, time: float) -> float:
    """Find the propagator's largest singular value, by Lanczos' method on its transpose times itself.

    `size` is about ‖1 + D‖, and sets the length of the steps.
    """
    if not math.isfinite(size):
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    steps = math.ceil(time * max(size, 0.5) / 1.5)

    def propagate(generator: Jacobian, vector: Tensor) -> Tensor:
        """exp(D t) = (e⁻ʰ exp((1 + D) h))^steps, each factor by its Taylor series."""
        h = time / steps
        for _ in range(steps):
            term = vector
            for order in range(1, _TAYLOR_TERMS[vector.dtype]):
                term = generator.apply(term, 1) * (h / order)
                vector = vector + term
            vector = vector * math.exp(-h)
        return vector

    if not steps:
        return 1.0
    # Dividing by the growth of one vector keeps the square of the norm within the range of floats.
    probe = _seeding.sample(_seeding.gaussian, 0, "growth", (), (jacobian.width,), jacobian.like)
    scale = float(propagate(jacobian, probe).abs().max().nan_to_num(math.inf, math.inf))
    if scale in (0, math.inf):
        return scale
    square = largest_eigenvalue(
        lambda v: propagate(transposed, propagate(jacobian, v) / scale) / scale, probe
    )
    return scale * math.sqrt(square)
