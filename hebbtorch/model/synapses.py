"""A module that stores a sparse J: a sparse network, or the sparse background of another."""

from __future__ import annotations

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from hebbtorch._integers import KeepsIntegers
from hebbtorch._parameters import hold, refresh_weights
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.choice import cheapest_sparse
from hebbtorch.couplings.wiring import Synapses, Wiring
from hebbtorch.model.sparse_input import BlockDiagonal, is_within_bounds, rising_order
from hebbtorch.model.sparse_weight import Parametrizations, Weight


class StoresSynapses(KeepsIntegers):
    """A module that keeps a sparse J as compressed rows.

    The parameter `values` has the synapses of all members, row by row, and `starts` and `columns` say where they are.
    """

    values: Tensor
    starts: Tensor
    columns: Tensor
    _integers = ("starts", "columns")
    _checked: object = None  # the `_wiring_version` that last passed the check

    def _store_synapses(self, blocks: BlockDiagonal) -> None:
        self._shape = blocks.shape
        hold(self, "values", blocks.values)
        self.starts, self.columns = blocks.wiring.starts, blocks.wiring.columns
        self._checked = self._wiring_version()

    @property
    def synapses(self) -> int:
        """The number of synapses, in all members together."""
        return len(self.columns)

    @property
    def weight(self) -> Float[Tensor, "*batch neuron neuron"]:
        """J as a sparse COO tensor of shape `(*batch, N, N)`.

        An edit in place acts on `values`, and may not add or remove a synapse.
        """
        refresh_weights(self)
        wiring, values = self._wiring(), self.values
        indices = torch.stack(
            [*torch.unravel_index(wiring.rows().long(), self._shape[:-1]), wiring.columns % self._shape[-1]]
        )
        weight = torch.sparse_coo_tensor(
            indices, values, self._shape, device=self.values.device, check_invariants=False, is_coalesced=True
        )
        return Weight.around(weight, values)

    def _synapses_as_coupling(self, work: Workload) -> Coupling:
        return cheapest_sparse(Synapses(self._wiring(), self.values), self._shape, work)

    def _wiring_version(self) -> list[tuple[int, int]]:
        """Return a value that changes whenever `starts` or `columns` is replaced or edited."""
        return [
            (id(each), 0 if each.is_inference() else each._version) for each in (self.starts, self.columns)
        ]

    def _wiring(self) -> Wiring:
        """Return the wiring. Products check no index, so one that has been edited, copied or loaded is checked first."""
        wiring = Wiring(self.starts, self.columns)
        if not torch.compiler.is_compiling() and self._checked != self._wiring_version():
            self._require_fit(wiring, self.values, "net.starts and net.columns")
            if (order := rising_order(wiring)) is not None:
                if "values" not in self._parameters:
                    raise ValueError(
                        "net.columns does not rise within each row. Build a new network from the synapses."
                    )
                self.columns = wiring.columns = self.columns[order]
                self.values.data = self.values.data[order]
            self._checked = self._wiring_version()
        return wiring

    def _require_fit(self, wiring: Wiring, values: Tensor, what: str) -> None:
        is_sized = (
            wiring.starts.shape == (self._shape[:-1].numel() + 1,) and values.shape == wiring.columns.shape
        )
        if not (is_sized and is_within_bounds(wiring, self._shape[-1])):
            raise ValueError(
                f"{what} do not fit networks of shape {tuple(self._shape)}. Build one of their size."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_checked"}

    def __setattr__(self, name: str, value: Any) -> None:
        is_torchs_table = name == "parametrizations" and type(value) is nn.ModuleDict
        super().__setattr__(name, Parametrizations(value) if is_torchs_table else value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        """Resize the synapses before loading, since a stored network of this size may have any number of them."""
        starts, columns, values = (state.get(prefix + name) for name in ("starts", "columns", "values"))
        if starts is not None and columns is not None:
            self._require_fit(Wiring(starts, columns), columns, "The state_dict's synapses")
            if values is not None and values.shape == columns.shape != self.columns.shape:
                self.starts, self.columns = (
                    torch.empty_like(part, device=self.values.device) for part in (starts, columns)
                )
                self.values.data, self.values.grad = self.values.new_empty(values.shape), None
            elif columns.shape != self.columns.shape:
                raise ValueError(
                    "The state_dict has other synapses than the network, and no value for each. Load all of it."
                )
        elif starts is not None or columns is not None:
            raise ValueError("The state_dict has only one of starts and columns. Load all of it.")
        super()._load_from_state_dict(state, prefix, *options)
