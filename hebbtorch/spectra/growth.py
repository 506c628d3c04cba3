"""How much a small perturbation can grow before it decays."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.products import scale_columns
from hebbtorch.couplings.span import Span
from hebbtorch.model.network import Network
from hebbtorch.spectra.eigen import checked_matrix, jacobian_at


@no_autocast
def transient_growth(
    net: Network, times: ArrayLike, state: ArrayLike | None = None, *, input: ArrayLike | None = None
) -> Float[Tensor, "time *batch"]:
    """‖exp(D t/τ)‖₂ for the Jacobian D = −1 + J Φ′(state), or −1 + J with no state. In the rate form it is −1 + Φ′ J.

    J diag(φ) acts within the span of ξᵀ and diag(φ)ξᵀ, so for a Hebbian network the exponential is taken in an
    orthonormal basis at most 2P wide. Every direction outside it decays as exp(−t/τ).
    """
    coupling, gains = jacobian_at(net, state, input)
    t = _checks.tensor("times", times, dtype=net.dtype, device=net.device)
    if t.ndim > 1 or t.numel() == 0 or t.min() < 0:
        raise ValueError(
            f"times has shape {tuple(t.shape)} or a negative entry. Pass a list of times from 0 up."
        )
    matrix = checked_matrix(coupling, gains) if coupling.span is None else _restricted(coupling.span, gains)
    jacobian = matrix - torch.eye(matrix.shape[-1], dtype=net.dtype, device=net.device)

    norms = []
    for time in t.reshape(-1) / net.tau:
        propagator = torch.linalg.matrix_exp(jacobian * time)
        finite = propagator.isfinite().all(-1).all(-1)
        norm = torch.linalg.matrix_norm(torch.where(finite[..., None, None], propagator, 0), 2)
        norm = torch.where(finite, norm, torch.inf)
        norms.append(norm.maximum((-time).exp()) if matrix.shape[-1] < net.neurons else norm)
    return torch.stack(norms)


def _restricted(span: Span, gains: Tensor | None) -> Tensor:
    """J diag(φ) in an orthonormal basis of all that it reads and writes."""
    read = scale_columns(span.pre, gains)
    spanning = read if read is span.post else torch.cat([span.post.expand_as(read), read], -2)
    basis = torch.linalg.qr(spanning.mT).Q
    return (span.post @ basis).mT @ span.mix((read @ basis).mT).mT / span.neurons
