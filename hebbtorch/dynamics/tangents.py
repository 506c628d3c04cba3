"""A trajectory together with tangent vectors, as one system for the solver core."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory, _seeding
from hebbtorch.couplings.base import Coupling
from hebbtorch.dynamics.inputs import Start
from hebbtorch.dynamics.systems import System, build_system
from hebbtorch.model.network import Network

_WORKING_COPIES = 12  # of the tangent vectors, during one Runge–Kutta step


class TangentSystem(System):
    """Coordinates are the state's, then `count` tangent vectors of `width` numbers each.

    The span of the patterns is invariant under the Jacobian, so a Hebbian network needs tangent vectors
    only there, where that is cheaper. The other N − P directions simply decay.
    """

    has_tangents = True

    def __init__(
        self, net: Network, coupling: Coupling, start: Start, k: int, seed: int | None, *, noisy: bool
    ) -> None:
        initial = self.noise_like = start.state
        self.coupling, self.width, self.drive = coupling, coupling.width, start.drive
        self.base = build_system(net, coupling, initial, start.drive, noisy=noisy)
        self.count, self.split = min(k, self.width), self.base.start.shape[-1]
        batch, shape = initial.shape[:-1], (self.count, self.width)
        _memory.require(
            "Tangent vectors", (*batch, *shape), initial, "Lower k or the batch.", _WORKING_COPIES
        )
        vectors = _seeding.sample(_seeding.gaussian, seed, "tangents", batch, shape, initial)
        self.start = self.orthonormalize(torch.cat([self.base.start, vectors.flatten(-2)], -1))[0]

    def _parts(self, y: Tensor) -> tuple[Tensor, Float[Tensor, "*batch count width"]]:
        return y[..., : self.split], y[..., self.split :].unflatten(-1, (self.count, self.width))

    def state(self, y: Tensor) -> Tensor:
        return self.base.state(y[..., : self.split])

    def currents(self, t: float, y: Tensor) -> Tensor:
        return self.base.currents(t, y[..., : self.split])

    def size(self, y: Tensor) -> Tensor:
        return self.base.size(y[..., : self.split])

    def gains(self, t: float, y: Tensor) -> Tensor:
        return self.base.gains(t, y[..., : self.split])

    def bend(self, t: float, y: Tensor, slope: Tensor, h: float) -> Tensor:
        return self.base.bend(t, y[..., : self.split], slope[..., : self.split], h)

    def kicked(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        return torch.cat([self.base.kicked(y[..., : self.split], row, weight), y[..., self.split :]], -1)

    def slope(self, t: float, y: Tensor) -> Tensor:
        state, vectors = self._parts(y)
        slope, gains = self.base.linearize(t, state)
        return torch.cat([slope, (self.coupling.push(vectors, gains) - vectors).flatten(-2)], -1)

    def orthonormalize(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """New coordinates, ln|Rᵢᵢ| for each vector, and whether the vectors had kept their rank."""
        state, vectors = self._parts(y)
        q, r = torch.linalg.qr(vectors.mT)
        growth, limits = r.diagonal(dim1=-2, dim2=-1).abs(), torch.finfo(y.dtype)
        noise = (20 * limits.eps * r.abs().amax(-2)).clamp_min(limits.tiny / limits.eps)
        return torch.cat([state, q.mT.flatten(-2)], -1), growth.log(), (growth > noise).all(-1)

    def stiffness(self, t: float) -> float:
        """About the largest ‖J diag(φ)‖₂ in the batch, which bounds every growth rate."""
        currents, phi = self.currents(t, self.start).flatten(), self.base.phi
        steepest = currents.new_tensor([0] if phi.shape is None else [phi.shape.threshold, 30])
        gains = phi.gains(torch.cat([currents, steepest]))
        return float((self.coupling.norm().max() * gains.abs().max()).nan_to_num(0))
