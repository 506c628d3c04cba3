"""Networks that store only their synapses."""

from typing import Any

from torch import Tensor

from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.model.network import Network
from hebbtorch.model.populations import Populations
from hebbtorch.model.sparse_input import BlockDiagonal, as_blocks
from hebbtorch.model.synapses import StoresSynapses


class SparseNetwork(StoresSynapses, Network):
    """Networks with a sparse coupling `weight`, where `weight[..., i, j]` leads from neuron j to neuron i.

    `weight` is a sparse tensor or a SciPy matrix of any layout, or a list of them for a batch. The parameter `values` has
    the synapses of all members, row by row; training changes those and adds none. `patterns`, `pre` and `decorrelate`
    only say what overlaps are measured against, and `populations` whose mean rates are recorded.
    `cell`, `activation` and `form` are as in `HebbianNetwork`.
    """

    def __init__(
        self,
        weight: Any,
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
        blocks = weight if isinstance(weight, BlockDiagonal) else as_blocks(weight)
        like = blocks.values.new_empty(()).expand(blocks.shape)
        super().__init__(tau, activation, like, form, pre, decorrelate, cell)
        self._store_synapses(blocks)
        self._measure_against(patterns)
        self.populations = populations

    @property
    def _storage(self) -> Tensor:
        return self.values.new_empty(()).expand(self._shape)

    def _operator(self, work: Workload) -> Coupling:
        return self._synapses_as_coupling(work)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, synapses={self.synapses}"
