"""What all networks share, and the network with a dense coupling."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.couplings.base import Coupling, Work
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.model import activations
from hebbtorch.model.activations import Activation
from hebbtorch.model.readout import Readout, mapped
from hebbtorch.model.state import hold


class Network(nn.Module):
    """A batch of rate networks. Their state r is the currents or the rates, as `form` says:

    "current"    τ dr/dt = −r + J Φ(r) + I
    "rate"       τ dr/dt = −r + Φ(J r + I)
    """

    patterns: Tensor | None

    def __init__(
        self,
        tau: float,
        activation: str | Activation,
        like: Tensor,
        form: str = "current",
        pre: str | Activation | None = None,
        decorrelate: bool = False,
    ) -> None:
        super().__init__()
        with torch.enable_grad():  # it would stay frozen outside `no_grad` too
            self.tau = _checks.constant("tau", tau)
        self.activation = activations.resolve(activation, like)
        self.form = _checks.choice("form", form, ("current", "rate"))
        self.pre = None if pre is None else activations.resolve(pre, like, "pre")
        self.decorrelate = bool(decorrelate)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from the first release lacks the newer attributes."""
        added = {"form": "current", "post": None, "pre": None, "decorrelate": False}
        super().__setstate__(state if "form" in state else added | state)

    def _measure_against(self, patterns: ArrayLike | None) -> None:
        """For a network whose patterns do not enter its dynamics."""
        if patterns is not None:
            patterns = _checks.tensor("patterns", patterns, dtype=self.dtype, device=self.device).clone()
            batch = _checks.broadcast("patterns", patterns.shape[:-2], self.batch_shape)
            if patterns.ndim < 2 or patterns.shape[-1] != self.neurons or batch != self.batch_shape:
                raise ValueError(
                    f"patterns has shape {tuple(patterns.shape)}, but weight has {tuple(self._storage.shape)}. "
                    f"Pass (P, {self.neurons}), or one such array for each network."
                )
        self.register_buffer("patterns", patterns)
        self._check_readout()

    def _check_readout(self) -> None:
        if self.pre is not None or self.decorrelate:
            with torch.no_grad():
                if self.patterns is not None:
                    _checks.tensor("pre(patterns)", mapped(self.pre, self.patterns))
                self.readout()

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
        coupling = self.operator(Work(plain=True))
        target = self.activation(coupling(r)) if self.form == "rate" else coupling(self.activation(r))
        return (target - r) / self.tau

    def rates(self, state: ArrayLike) -> Float[Tensor, "*batch neuron"]:
        """Φ(r), or in the rate form the state itself."""
        r = as_state(self, "state", state, finite=False)
        return r if self.form == "rate" else self.activation(r)

    def readout(self) -> Readout:
        """What overlaps and correlations are taken with, for the patterns as they are now."""
        if self.patterns is None:
            raise ValueError(
                f"Overlaps need patterns, and this network has none. Pass patterns= to {type(self).__name__}."
            )
        return Readout(self.patterns, self.pre, self.decorrelate)

    def overlaps(self, state: ArrayLike) -> Float[Tensor, "*batch pattern"]:
        """m = pre(ξ) · rates/N: how much the activity resembles each pattern."""
        return self.readout().overlaps(self.rates(state))

    def correlations(self, state: ArrayLike) -> Float[Tensor, "*batch pattern"]:
        """Pearson's, of the rates with each pre(ξ). Under the projection rule too, that is the pattern and not its dual."""
        return self.readout().correlations(self.rates(state))

    def gains(self, state: ArrayLike, *, input: ArrayLike | None = None) -> Float[Tensor, "*batch neuron"]:
        """Φ′(r), or in the rate form Φ′(J r + `input`)."""
        r = as_state(self, "state", state, finite=False)
        batch = _checks.broadcast("state", r.shape[:-1], self.batch_shape)
        currents = self.operator(Work(plain=True))(r) if self.form == "rate" else r
        if input is not None:
            if callable(input):
                raise TypeError("input changes in time, and gains need its value at one. Pass a tensor.")
            drive = _checks.tensor("input", input, dtype=self.dtype, device=self.device)
            batch = _checks.broadcast("input", drive.shape[:-1], batch)
            require_width(self, drive.shape)
            currents = currents + drive if self.form == "rate" else currents
        return activations.derivative(self.activation, currents).expand(*batch, -1)

    def extra_repr(self) -> str:
        stored = "" if self.patterns is None else f", patterns={self.patterns.shape[-2]}"
        options = ", form='rate'" * (self.form == "rate") + ", decorrelate=True" * self.decorrelate
        return f"neurons={self.neurons}{stored}, batch={tuple(self.batch_shape)}, tau={self.tau:g}{options}"


class DenseNetwork(Network):
    """Networks with any coupling `weight`, where `weight[..., i, j]` leads from neuron j to neuron i.

    `patterns`, `pre` and `decorrelate` do not enter the dynamics. They say what overlaps are measured against.
    """

    weight: Tensor

    def __init__(
        self,
        weight: ArrayLike,
        *,
        patterns: ArrayLike | None = None,
        tau: float = 0.01,
        activation: str | Activation = "tanh",
        form: str = "current",
        pre: str | Activation | None = None,
        decorrelate: bool = False,
    ) -> None:
        weight = _checks.tensor("weight", weight)
        require_square(weight.shape)
        super().__init__(tau, activation, weight, form, pre, decorrelate)
        hold(self, "weight", weight)
        self._measure_against(patterns)

    @property
    def _storage(self) -> Tensor:
        return self.weight

    def coupling(self) -> Float[Tensor, "*batch neuron neuron"]:
        return self.weight

    def operator(self, work: Work) -> Coupling:
        return DenseCoupling(self.weight)


def require_square(shape: torch.Size) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape.numel() == 0:
        raise ValueError(f"weight has shape {tuple(shape)}. Pass square matrices, (*batch, N, N).")


def require_width(net: Network, shape: torch.Size, has: str = "shape") -> None:
    """Of an input."""
    if shape[-1:] not in ((), (1,), (net.neurons,)):
        raise ValueError(
            f"input has {has} {tuple(shape)}, but the network has {net.neurons} neurons. "
            f"Pass values that broadcast to (*batch, {net.neurons})."
        )


def check_network(net: object) -> None:
    if not isinstance(net, Network):
        raise TypeError(f"net is a {type(net).__name__}. Pass a network, such as DenseNetwork(matrix).")


def as_state(
    net: Network, name: str, value: ArrayLike, *, finite: bool = True, batched: bool = True
) -> Tensor:
    """`value` as a state of `net`: in its dtype, on its device, and of a shape that broadcasts with it."""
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
