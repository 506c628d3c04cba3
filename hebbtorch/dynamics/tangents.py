"""A trajectory together with tangent vectors, as one system for the solver core."""

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory, _seeding
from hebbtorch.dynamics.systems import MEMORY_BOUND, Drive, Product, build_system
from hebbtorch.model.activations import derivative
from hebbtorch.model.network import Network
from hebbtorch.model.products import DenseProduct, LowRankProduct
from hebbtorch.spectra.eigen import is_low_rank

_WORKING_COPIES = 12  # of the tangent vectors, during one Runge–Kutta step


class TangentSystem:
    """Coordinates are the state's, then `count` tangent vectors of `width` numbers each.

    The span of the patterns is invariant under the Jacobian, so a Hebbian network needs tangent vectors
    only there, where that is cheaper. The other N − P directions simply decay.
    """

    def __init__(self, net: Network, initial: Tensor, drive: Drive, k: int, seed: int | None) -> None:
        self.activation, self.product = net.activation, _cheapest_product(net, k)
        self.base = build_system(net, self.product, initial, drive)
        self.width = (
            self.product.patterns.shape[-2] if isinstance(self.product, LowRankProduct) else net.neurons
        )
        self.count, self.split = min(k, self.width), self.base.start.shape[-1]
        batch, shape = initial.shape[:-1], (self.count, self.width)
        _memory.require(
            "Tangent vectors", (*batch, *shape), initial, "Lower k or the batch.", _WORKING_COPIES
        )
        vectors = _seeding.sample(_seeding.gaussian, seed, "tangents", batch, shape, initial)
        self.start = self.orthonormalize(torch.cat([self.base.start, vectors.flatten(-2)], -1))[0]

    def _parts(self, y: Tensor) -> tuple[Tensor, Float[Tensor, "*batch count width"]]:
        return y[..., : self.split], y[..., self.split :].unflatten(-1, (self.count, self.width))

    def currents(self, y: Tensor) -> Tensor:
        return self.base.currents(y[..., : self.split])

    def size(self, y: Tensor) -> Tensor:
        return self.base.size(y[..., : self.split])

    def slope(self, t: float, y: Tensor) -> Tensor:
        state, vectors = self._parts(y)
        r = self.base.currents(state)
        pushed = self.product.push(vectors, derivative(self.activation, r)) - vectors
        return torch.cat([self.base.pull(t, state, self.base.activation(r)), pushed.flatten(-2)], -1)

    def orthonormalize(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """New coordinates, ln|Rᵢᵢ| for each vector, and whether the vectors had kept their rank."""
        state, vectors = self._parts(y)
        q, r = torch.linalg.qr(vectors.mT)
        growth, limits = r.diagonal(dim1=-2, dim2=-1).abs(), torch.finfo(y.dtype)
        noise = (20 * limits.eps * r.abs().amax(-2)).clamp_min(limits.tiny / limits.eps)
        return torch.cat([state, q.mT.flatten(-2)], -1), growth.log(), (growth > noise).all(-1)

    def stiffness(self, initial: Tensor) -> float:
        """About the largest ‖J diag(φ)‖₂ in the batch, which bounds every growth rate."""
        matrix = (
            self.product.jacobian(None) if isinstance(self.product, LowRankProduct) else self.product.weight
        )
        vector = _seeding.sample(_seeding.gaussian, 0, "norm", (), (1, self.width), initial)
        for _ in range(8):
            image = torch.nn.functional.normalize(vector, dim=-1) @ matrix.mT
            vector = image @ matrix
        gains = derivative(self.activation, torch.cat([initial.flatten(), initial.new_zeros(1)]))
        return float((image.norm(dim=-1).max() * gains.abs().max()).nan_to_num(0))


def _cheapest_product(net: Network, k: int) -> Product:
    if is_low_rank(net):
        n, p, vectors = net.neurons, net.num_patterns, max(k, MEMORY_BOUND)
        few = min(vectors, p)
        if min(2 * few * p * n, p * p * (n + few)) < vectors * n * n:
            return net._product(reused=True)
    return DenseProduct(net.coupling())
