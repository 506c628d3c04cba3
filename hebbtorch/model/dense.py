"""Networks whose coupling is written out."""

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
    """Networks with any coupling `weight`, where `weight[..., i, j]` leads from neuron j to neuron i.

    `patterns`, `pre` and `decorrelate` do not enter the dynamics. They say what overlaps are measured against.
    Nor do `populations`, which say whose mean rates are recorded. `cell`, `activation` and `form` are as in `HebbianNetwork`.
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
