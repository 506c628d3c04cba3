"""How much a small perturbation can grow before it decays."""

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

_MOST_EXPONENTIATED = 2000  # the size of a matrix whose exponential and norm take some seconds
_TAYLOR_TERMS = {torch.float32: 14, torch.float64: 24}  # enough for a matrix of norm 2


@no_autocast
def transient_growth(
    net: Network, times: ArrayLike, state: State | None = None, *, input: ArrayLike | None = None
) -> Float[Tensor, "time *batch"]:
    """‖exp(D t/τ)‖₂ at each time, where D is τ times the Jacobian. For a plain current that is −1 + J Φ′(state).

    `state` and `input` are as in `eigenvalues`. Where J has low rank and the neurons share their own dynamics, the
    exponential is taken in a basis of what J reads and writes. Any other large Jacobian goes by products, unless
    gradients are wanted.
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
        transposed, speeds = jacobian.transposed(), jacobian.norm().flatten().tolist()
        members = zip(jacobian.members(), transposed.members(), speeds, strict=True)
        norms = [[_growth_by_products(*member, time) for time in t.tolist()] for member in members]
        return t.new_tensor(norms).mT.reshape(len(t), *jacobian.batch)
    else:
        matrices = [jacobian.matrix()]
    by_matrix = [torch.stack([_exponential_norm(matrix * time) for time in t]) for matrix in matrices]
    return torch.stack(by_matrix).amax(0)


def _exponential_norm(matrix: Tensor) -> Tensor:
    propagator = torch.linalg.matrix_exp(matrix)
    finite = propagator.isfinite().all(-1).all(-1)
    norm = torch.linalg.matrix_norm(torch.where(finite[..., None, None], propagator, 0), 2)
    return torch.where(finite, norm, torch.inf)


def _restricted(jacobian: CellJacobian, factors: LowRankFactors) -> list[Tensor]:
    """D in an orthonormal basis of all that J reads and writes, and the block A that acts on all other directions."""
    blocks, count = jacobian.blocks, jacobian.variables
    sides = ((factors.post, blocks.input, blocks.driven), (factors.pre, blocks.output, blocks.sent))
    spanning: dict[int, Tensor] = {}
    for factor, block, used in sides:
        for each in (
            [factor] if block.shape[-1] == 1 else [scale_columns(factor, block[..., k, :]) for k in used]
        ):
            spanning[id(each)] = each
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
    """Only the matrix gives gradients."""
    if jacobian.width <= _MOST_EXPONENTIATED or not jacobian.reduced().prefers_products:
        return False
    return not (_checks.differentiated(times) or jacobian.is_differentiated())


def _growth_by_products(jacobian: Jacobian, transposed: Jacobian, speed: float, time: float) -> float:
    """The largest singular value, by Lanczos' method on the propagator times its transpose. `speed` is about ‖1 + D‖."""
    if not math.isfinite(speed):
        raise ValueError("The Jacobian holds NaN or infinity. Check the network's parameters and activation.")
    steps = math.ceil(time * max(speed, 0.5) / 1.5)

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
