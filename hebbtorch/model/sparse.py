"""Networks that store only their synapses."""

from __future__ import annotations

from torch import Tensor

from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.model.network import Network
from hebbtorch.model.populations import Populations
from hebbtorch.model.sparse_input import BlockDiagonal, Matrix, as_blocks
from hebbtorch.model.synapses import StoresSynapses


class SparseNetwork(StoresSynapses, Network):
    """A network, or a batch of them, that stores only its synapses.

        τ dr/dt = −r + J Φ(r) + input

    Time and memory grow with the number of synapses. For a large network, ask `eigenvalues` for the rightmost with
    `k=`: calls that need the whole spectrum are refused above 10,000 neurons. `Network` describes states, batches
    and training.

    Args:
        weight: J, as a sparse tensor or a SciPy matrix in any layout, or a list of them for a batch. The entry in
            row i and column j leads from neuron j to neuron i, and repeated entries add up. Of a dense array,
            the entries that are not zero become synapses.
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
        values: The parameter, with the weight of each synapse of all members, row by row. Training changes
            these weights, and adds no synapse.
        starts: Where each row's synapses start in `values`, through all members, and then their total number.
        columns: The sender of each synapse, counted through all members. `columns % N` is its neuron.

    Examples:
        >>> ring = torch.eye(4).roll(1, 0).to_sparse()  # each neuron drives the next
        >>> net = ht.SparseNetwork(0.5 * ring)
        >>> net.synapses, ht.eigenvalues(net, k=1).real
        (4, tensor([0.5000]))
    """

    def __init__(
        self,
        weight: Matrix,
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
