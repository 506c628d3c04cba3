"""Equations for networks that override `forward` or `rates`, or have hooks.

The cell and the coupling do not describe such a network, so computations call the network itself. It is then
said to be followed.
"""

import inspect

import torch
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch._parameters import has_hooks
from hebbtorch.cells.base import Cell, cast
from hebbtorch.couplings.base import Workload
from hebbtorch.model.equation import Equation
from hebbtorch.model.network import Network, cell_equation, is_overridden


def calls_network(net: Network) -> bool:
    """Whether computations must call the network itself. A hook on a cell counts, since it may mix neurons."""
    if is_overridden(net, "forward") or is_overridden(net, "rates"):
        return True
    return has_hooks(net) or any(has_hooks(part) for part in net.cell.modules() if isinstance(part, Cell))


def equation_of(net: Network, work: Workload) -> Equation:
    """Return the network's equation of motion. Every computation on a network starts from this."""
    own = cell_equation(net, work)
    return FollowedEquation(net, own) if calls_network(net) else own


class FollowedEquation(Equation):
    """An equation that is τ times `net(t, state)`. It assumes only that the members of a batch are independent.

    `own` is the equation of the network's cell and coupling alone.
    """

    calls_network = needs_input = True
    is_leaky_integrator = False

    def __init__(self, net: Network, own: Equation) -> None:
        super().__init__(own.cell, own.coupling, own.like)
        self.net, self.own = net, own
        parameters = inspect.signature(net.forward).parameters.values()
        self.takes_input = any(each.name == "input" or each.kind is each.VAR_KEYWORD for each in parameters)

    def without_idle_hooks(self) -> Equation:
        """Return `own` if it has the same derivative at a small and at a large random state, and else this equation."""
        if any(has_hooks(part) for part in self.cell.modules()):  # these would act in both equations
            return self
        drawn = _seeding.sample(_seeding.gaussian, 0, "idle", (), (self.net.state_size,), self.like)
        states = (scale * drawn.expand(*self.net.batch_shape, -1) for scale in (0.1, 3))
        pairs = ((self.derivative(0.0, each, None), self.own.derivative(0.0, each, None)) for each in states)
        rounding = 4 * torch.finfo(drawn.dtype).eps
        # A trainable term counts as a change even while it is zero.
        is_idle = all(
            followed.requires_grad == own.requires_grad
            and torch.allclose(followed, own, rtol=rounding, atol=0)
            for followed, own in pairs
        )
        return self.own if is_idle else self

    def rates(self, state: Tensor) -> Tensor:
        return self.net.rates(state)

    def derivative(
        self, t: float, state: Tensor, input: Tensor | None, rates: Tensor | None = None
    ) -> Tensor:
        net, name = self.net, f"{type(self.net).__name__}.forward"
        if input is not None and not self.takes_input:
            raise TypeError(
                f"{name} has no argument input, so the input could not reach it. Define forward(self, t, state, "
                "input=None), and hand input=input on to super().forward."
            )
        time = t * net.tau if isinstance(t, Tensor) else state.new_full((), t * net.tau, dtype=torch.float64)
        change = net(time, state) if input is None else net(time, state, input=input)
        if not isinstance(change, Tensor) or change.shape[-1:] != state.shape[-1:]:
            came = (
                f"shape {tuple(change.shape)}" if isinstance(change, Tensor) else f"a {type(change).__name__}"
            )
            raise ValueError(
                f"{name} returns {came} for a state of shape {tuple(state.shape)}. Return its rate of change, in that shape."
            )
        return cast(change, state) * net.tau
