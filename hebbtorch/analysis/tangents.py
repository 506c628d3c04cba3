"""A trajectory together with tangent vectors, as one system for the solver core."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory, _seeding
from hebbtorch.couplings.base import SPECTRUM
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network
from hebbtorch.solvers.system import System
from hebbtorch.spectra.linearizer import linearizer_of

_WORKING_COPIES = 12  # of the tangent vectors, during one Runge–Kutta step


def count_exponents_to_compute(net: Network) -> int:
    """How many tangent vectors the whole spectrum takes. The cell alone gives the other exponents."""
    return linearizer_of(equation_of(net, SPECTRUM)).without_state_along_run(net.batch_shape).width


class TangentSystem(System):
    """Coordinates are those of the `base` system, then `count` tangent vectors of `width` numbers each.

    The vectors are in the Jacobian's own coordinates, which for a low-rank J are few. It `omitted` the other directions,
    which follow the cell's own dynamics.
    """

    has_tangents = True

    def __init__(self, base: NetworkSystem, k: int, seed: int | None) -> None:
        self.base, self.breaks, self.noise_like, self.decay_rate = (
            base,
            base.breaks,
            base.noise_like,
            base.decay_rate,
        )
        batch, self.split = base.start.shape[:-1], base.start.shape[-1]
        jacobian = base.linearizer.without_state_along_run(batch)
        self.count, self.width, self.omitted = min(k, jacobian.width), jacobian.width, jacobian.omitted
        shape = (self.count, self.width)
        _memory.require(
            "Tangent vectors", (*batch, *shape), base.start, "Lower k or the batch.", _WORKING_COPIES
        )
        vectors = _seeding.sample(_seeding.gaussian, seed, "tangents", batch, shape, base.start)
        self.start = self.orthonormalize(torch.cat([base.start, vectors.flatten(-2)], -1))[0]

    def _parts(self, y: Tensor) -> tuple[Tensor, Float[Tensor, "*batch count width"]]:
        return y[..., : self.split], y[..., self.split :].view(*y.shape[:-1], self.count, self.width)

    def state(self, y: Tensor) -> Tensor:
        return self.base.state(y[..., : self.split])

    def size(self, y: Tensor) -> Tensor:
        return self.base.size(y[..., : self.split])

    def eigenvalues(self, t: float, y: Tensor, members: Tensor) -> Tensor | None:
        return self.base.eigenvalues(t, y[..., : self.split], members)

    def directional_derivative(self, t: float, y: Tensor, derivative: Tensor, h: float) -> Tensor:
        return self.base.directional_derivative(t, y[..., : self.split], derivative[..., : self.split], h)

    def add_noise(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        return torch.cat([self.base.add_noise(y[..., : self.split], row, weight), y[..., self.split :]], -1)

    def derivative(self, t: float, y: Tensor) -> Tensor:
        state, vectors = self._parts(y)
        derivative, jacobian = self.base.with_jacobian(t, state)
        return torch.cat([derivative, jacobian.matvec(vectors).flatten(-2)], -1)

    def orthonormalize(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """New coordinates, ln|Rᵢᵢ| for each vector, and whether the vectors had kept their rank."""
        state, vectors = self._parts(y)
        q, r = torch.linalg.qr(vectors.mT)
        growth, limits = r.diagonal(dim1=-2, dim2=-1).abs(), torch.finfo(y.dtype)
        noise = (20 * limits.eps * r.abs().amax(-2)).clamp_min(limits.tiny / limits.eps)
        return torch.cat([state, q.mT.flatten(-2)], -1), growth.log(), (growth > noise).all(-1)

    def stiffness(self, t: float) -> float:
        """About the largest ‖1 + D‖₂ in the batch, which bounds every growth rate."""
        base = self.base
        return float(
            base.linearizer.stiffness(t, base.state(base.start), base.input_for_jacobian(t)).nan_to_num(0)
        )
