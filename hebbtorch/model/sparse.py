"""Networks that store only their synapses."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import CURRENT, TANH
from hebbtorch._parameters import hold, refresh_weights
from hebbtorch.cells import Cell
from hebbtorch.cells.activations import Activation
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.choice import cheapest_sparse
from hebbtorch.couplings.wiring import Synapses, Wiring, index_dtype
from hebbtorch.model.network import Network, require_square


class BlockDiagonal(NamedTuple):
    """Matrices of `shape`, (*batch, N, N), as the blocks on the diagonal of one."""

    wiring: Wiring
    values: Tensor
    shape: torch.Size


class SparseNetwork(Network):
    """Networks with a sparse coupling `weight`, where `weight[..., i, j]` leads from neuron j to neuron i.

    `weight` is a sparse tensor or a SciPy matrix of any layout, or a list of them for a batch. The parameter `values` has
    the synapses of all members, row by row; training changes those and adds none. `patterns`, `pre` and `decorrelate`
    only say what overlaps are measured against. `cell`, `activation` and `form` are as in `HebbianNetwork`.
    """

    values: Tensor
    starts: Tensor
    columns: Tensor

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
    ) -> None:
        wiring, values, shape = weight if isinstance(weight, BlockDiagonal) else _blocks(weight)
        super().__init__(tau, activation, values.new_empty(()).expand(shape), form, pre, decorrelate, cell)
        self._shape = shape
        hold(self, "values", values)
        self.register_buffer("starts", wiring.starts)
        self.register_buffer("columns", wiring.columns)
        self._measure_against(patterns)

    @property
    def _storage(self) -> Tensor:
        return self.values.new_empty(()).expand(self._shape)

    @property
    def synapses(self) -> int:
        """Of all members together."""
        return len(self.columns)

    @property
    def weight(self) -> Float[Tensor, "*batch neuron neuron"]:
        """J as a sparse COO tensor, whose values are `values`."""
        refresh_weights(self)
        rows = Wiring(self.starts, self.columns).rows().long()
        indices = torch.stack([*torch.unravel_index(rows, self._shape[:-1]), self.columns % self.neurons])
        return torch.sparse_coo_tensor(
            indices, self.values, self._shape, device=self.device, check_invariants=False, is_coalesced=True
        )

    def _operator(self, work: Workload) -> Coupling:
        return cheapest_sparse(Synapses(Wiring(self.starts, self.columns), self.values), self._shape, work)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        """A stored network of this size may have any number of synapses."""
        starts, columns, values = (state.get(prefix + name) for name in ("starts", "columns", "values"))
        if starts is not None and columns is not None:
            if starts.shape != self.starts.shape or not _is_sound(Wiring(starts, columns), self.neurons):
                raise ValueError(
                    f"The state_dict's synapses do not fit networks of shape {tuple(self._shape)}. Build one of its size."
                )
            if values is not None and values.shape == columns.shape != self.columns.shape:
                self.starts, self.columns = (
                    torch.empty_like(part, device=self.device) for part in (starts, columns)
                )
                self.values.data, self.values.grad = self.values.new_empty(values.shape), None
            elif columns.shape != self.columns.shape:
                raise ValueError(
                    "The state_dict has other synapses than the network, and no value for each. Load all of it."
                )
        elif starts is not None or columns is not None:
            raise ValueError("The state_dict has only one of starts and columns. Load all of it.")
        super()._load_from_state_dict(state, prefix, *options)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, synapses={self.synapses}"


def _is_sound(wiring: Wiring, neurons: int) -> bool:
    """Products do not check their indices."""
    starts = wiring.starts
    if starts[0] != 0 or starts[-1] != len(wiring.columns) or (starts.diff() < 0).any():
        return False
    rows, columns = wiring.rows(), wiring.columns
    rising = (columns.diff() > 0) | (rows.diff() > 0)
    return bool(rising.all()) and torch.equal(rows // neurons, columns // neurons)


def _blocks(weight: Any) -> BlockDiagonal:
    entries = _entries(weight)
    require_square(entries.shape)
    entries, n, size = entries.coalesce(), entries.shape[-1], entries.shape[:-1].numel()
    indices, values = entries.indices(), _checks.tensor("weight", entries.values())
    if ((indices < 0) | (indices >= indices.new_tensor(entries.shape)[:, None])).any():
        raise ValueError(
            f"weight has indices outside its shape {tuple(entries.shape)}. Check how it was built."
        )
    rows = indices[0]
    for length, index in zip(entries.shape[1:-1], indices[1:-1], strict=True):
        rows = rows * length + index
    starts = torch.searchsorted(rows.contiguous(), torch.arange(size + 1, device=rows.device))
    dtype = index_dtype(max(size, len(values)))
    return BlockDiagonal(
        Wiring(starts.to(dtype), (rows - rows % n + indices[-1]).to(dtype)), values, entries.shape
    )


def _entries(weight: Any) -> Tensor:
    """As a COO tensor."""
    if isinstance(weight, nn.Parameter) and weight.requires_grad:
        raise TypeError(
            "weight is a Parameter, whose later changes the network would not see. "
            "Pass weight.detach(), call .requires_grad_() on the network, and train net.values."
        )
    if isinstance(weight, list | tuple) and any(map(_checks.is_sparse, weight)):
        members = list(map(_entries, weight))
        if len({(member.shape, member.dtype) for member in members}) > 1:
            raise ValueError(
                "weight has members of different shapes or dtypes. Pass matrices that are all alike."
            )
        return torch.stack(members)
    if scipy.sparse.issparse(weight):
        listed = weight.tocoo()
        indices, values = (
            torch.from_numpy(np.array(listed.coords, np.int64)),
            _checks.tensor("weight", listed.data, device="cpu"),
        )
        return torch.sparse_coo_tensor(indices, values, weight.shape, device="cpu", check_invariants=False)
    if not _checks.is_sparse(weight):
        return _checks.tensor("weight", weight).to_sparse()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return weight.to_dense().to_sparse() if weight.dense_dim() else weight.to_sparse_coo()
