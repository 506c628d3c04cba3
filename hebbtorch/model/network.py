"""What all networks share, and the network with a dense coupling."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.couplings.base import Coupling, Work
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.products import times
from hebbtorch.model import activations
from hebbtorch.model.activations import Activation
from hebbtorch.model.state import hold


class Network(nn.Module):
    """A batch of rate networks, τ dr/dt = −r + J Φ(r)."""

    patterns: Tensor | None

    def __init__(self, tau: float, activation: str | Activation, like: Tensor) -> None:
        super().__init__()
        with torch.enable_grad():  # it would stay frozen outside `no_grad` too
            self.tau = _checks.constant("tau", tau)
        self.activation = activations.resolve(activation, like)

    @property
    def _storage(self) -> Tensor:
        """The tensor that fixes the batch shape, size, dtype and device."""
        raise NotImplementedError

    @property
    def neurons(self) -> int:
        return self._storage.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return self._storage.shape[:-2]

    @property
    def dtype(self) -> torch.dtype:
        return self._storage.dtype

    @property
    def device(self) -> torch.device:
        return self._storage.device

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        """J."""
        raise NotImplementedError

    def operator(self, work: Work) -> Coupling:
        """J as it is now, in the form that is cheapest for `work`. All computations start from this."""
        raise NotImplementedError

    def forward(self, t: Any, state: ArrayLike) -> Float[Tensor, "*batch neuron"]:
        """dr/dt, with the signature that `torchdiffeq.odeint` calls. The time is not used."""
        r = as_state(self, "state", state, finite=False)
        return (self.operator(Work(plain=True))(self.activation(r)) - r) / self.tau

    def overlaps(self, state: ArrayLike) -> Float[Tensor, "*batch pattern"]:
        """m = ξ Φ(r)/N: how much the activity resembles each pattern."""
        if self.patterns is None:
            raise ValueError(
                "Overlaps need patterns, and this network has none. Pass patterns= to DenseNetwork."
            )
        rates = self.activation(as_state(self, "state", state, finite=False))
        return times(rates, self.patterns.mT, 1 / self.neurons)

    def gains(self, state: ArrayLike) -> Float[Tensor, "*batch neuron"]:
        """Φ′(r)."""
        r = as_state(self, "state", state, finite=False)
        batch = _checks.broadcast("state", r.shape[:-1], self.batch_shape)
        return activations.derivative(self.activation, r).expand(*batch, -1)

    def extra_repr(self) -> str:
        stored = "" if self.patterns is None else f", patterns={self.patterns.shape[-2]}"
        return f"neurons={self.neurons}{stored}, batch={tuple(self.batch_shape)}, tau={self.tau:g}"


class DenseNetwork(Network):
    """Networks with any coupling `weight`, where `weight[..., i, j]` leads from neuron j to neuron i.

    `patterns` do not enter the dynamics. They are what overlaps are measured against.
    """

    weight: Tensor

    def __init__(
        self,
        weight: ArrayLike,
        *,
        patterns: ArrayLike | None = None,
        tau: float = 0.01,
        activation: str | Activation = "tanh",
    ) -> None:
        weight = _checks.tensor("weight", weight)
        if weight.ndim < 2 or weight.shape[-1] != weight.shape[-2] or weight.numel() == 0:
            raise ValueError(f"weight has shape {tuple(weight.shape)}. Pass square matrices, (*batch, N, N).")
        super().__init__(tau, activation, weight)
        hold(self, "weight", weight)
        if patterns is not None:
            patterns = _checks.tensor("patterns", patterns, dtype=self.dtype, device=self.device).clone()
            batch = _checks.broadcast("patterns", patterns.shape[:-2], self.batch_shape)
            if patterns.ndim < 2 or patterns.shape[-1] != self.neurons or batch != self.batch_shape:
                raise ValueError(
                    f"patterns has shape {tuple(patterns.shape)}, but weight has {tuple(weight.shape)}. "
                    f"Pass (P, {self.neurons}), or one such array for each network."
                )
        self.register_buffer("patterns", patterns)

    @property
    def _storage(self) -> Tensor:
        return self.weight

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        return self.weight

    def operator(self, work: Work) -> Coupling:
        return DenseCoupling(self.weight)


def check_network(net: object) -> None:
    if not isinstance(net, Network):
        raise TypeError(f"net is a {type(net).__name__}. Pass a network, such as DenseNetwork(matrix).")


def as_state(
    net: Network, name: str, value: ArrayLike, *, finite: bool = True, batched: bool = True
) -> Tensor:
    """`value` as currents of `net`: in its dtype, on its device, and of a shape that broadcasts with it."""
    check_network(net)
    state = _checks.tensor(name, value, dtype=net.dtype, device=net.device, finite=finite)
    if state.shape[-1:] != (net.neurons,) or state.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(state.shape)}, but the network has {net.neurons} neurons. "
            f"Pass shape (*batch, {net.neurons})."
        )
    if batched:
        _checks.broadcast(name, state.shape[:-1], net.batch_shape)
    return state
