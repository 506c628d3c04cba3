"""Networks whose coupling is written out."""

from __future__ import annotations

from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.model.network import Network, require_square
from hebbtorch.model.populations import Populations


class DenseNetwork(Network):
    """A network, or a batch of them, with any coupling matrix, such as a random or a trained one.

        τ dr/dt = −r + J Φ(r) + input

    `Network` describes states, batches and training.

    Args:
        weight: J, of shape `(*batch, N, N)`, where `weight[..., i, j]` leads from neuron j to neuron i. It sets
            the dtype and the device. It is copied, unless it is an `nn.Parameter` or requires gradients.
        patterns: Patterns ξ to take overlaps with, of shape `(P, N)` or `(*batch, P, N)`. They do not enter the
            dynamics. Without them the network has no overlaps.
        tau: The time constant τ, which sets the unit of time. The default is 10 ms, in seconds.
        activation: Φ, as a name such as `"tanh"` or `"relu"`, or as an elementwise torch function.
        form: `"current"` for the equation above, or `"rate"` for τ dr/dt = −r + Φ(J r + input).
        pre: An elementwise function of the patterns, so that overlaps are taken with pre(ξ).
        decorrelate: Whether overlaps are taken with the dual basis of pre(ξ), which tells similar patterns apart.
        cell: The neuron's equations, from `ht.cells` or your own, in place of `activation` and `form`. It is
            shared, not copied.
        populations: The blocks of neurons whose mean rates a run records. They do not change J.

    Attributes:
        weight: J, as a parameter of shape `(*batch, N, N)`.

    Examples:
        >>> net = ht.DenseNetwork([[0.5, -2.0], [2.0, 0.5]], tau=1.0)
        >>> ht.eigenvalues(net).real  # below 1, so rest is stable
        tensor([0.5000, 0.5000])
    """

    weight: Tensor

    def __init__(
        self,
        weight: ArrayLike,
        *,
        patterns: ArrayLike | None = None,
        tau: float = 0.01,
        activation: str | Activation = TANH,
        form: str = CURRENT,
        pre: str | Activation | None = None,
        decorrelate: bool = False,
        cell: Cell | None = None,
        populations: Populations | None = None,
    ) -> None:
        weight = _checks.tensor("weight", weight)
        require_square(weight.shape)
        super().__init__(tau, activation, weight, form, pre, decorrelate, cell)
        hold(self, "weight", weight)
        self._measure_against(patterns)
        self.populations = populations

    @property
    def _storage(self) -> Tensor:
        return self.weight

    def _operator(self, work: Workload) -> Coupling:
        return DenseCoupling(self.weight)
