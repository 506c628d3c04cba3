"""The dense or sparse matrix that `background=` adds to a low-rank J."""

from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._parameters import hold
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.dense import DenseCoupling
from hebbtorch.couplings.wiring import Wiring
from hebbtorch.model.network import Network
from hebbtorch.model.sparse_input import BlockDiagonal, as_blocks, holds_sparse
from hebbtorch.model.synapses import StoresSynapses


class DenseBackground(nn.Module):
    """A dense background, which is the parameter `weight`."""

    weight: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        hold(self, "weight", weight)

    @property
    def shape(self) -> torch.Size:
        return self.weight.shape

    def operator(self, work: Workload) -> Coupling:
        return DenseCoupling(self.weight)

    def at(self, wiring: Wiring) -> Tensor:
        """Return the matrix's entries at the synapses of another wiring."""
        return self.weight.flatten()[_flat_indices(wiring, self.shape)]

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}"


class SparseBackground(StoresSynapses):
    """A sparse background. As in a `SparseNetwork`, the parameter is `values`, and `weight` is the sparse matrix."""

    def __init__(self, blocks: BlockDiagonal) -> None:
        super().__init__()
        self._store_synapses(blocks)

    @property
    def shape(self) -> torch.Size:
        return self._shape

    def operator(self, work: Workload) -> Coupling:
        return self._synapses_as_coupling(work)

    def at(self, wiring: Wiring) -> Tensor:
        """Return the matrix's entries at the synapses of another wiring, with zero where it has no synapse itself."""
        own, wanted = _flat_indices(self._wiring(), self.shape), _flat_indices(wiring, self.shape)
        found = torch.searchsorted(own, wanted)
        # The padding serves the synapses that lie beyond the last of its own.
        exists = nn.functional.pad(own, (0, 1), value=-1)[found] == wanted
        return nn.functional.pad(self.values, (0, 1))[found] * exists

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}, synapses={self.synapses}"


Background: TypeAlias = DenseBackground | SparseBackground


def _flat_indices(wiring: Wiring, shape: torch.Size) -> Tensor:
    """Return each synapse's index in flattened matrices of that shape. A single matrix serves all members."""
    return wiring.rows().long() % shape[:-1].numel() * shape[-1] + wiring.columns % shape[-1]


def as_background(value: Any, factor: Tensor) -> Background | None:
    """Check the argument `background`, and convert it to suit a `factor` of J, of shape (*batch, rank, N)."""
    if value is None:
        return None
    if isinstance(value, Network):
        raise TypeError("background is a network. Pass its matrix, such as net.weight.")
    background = value if isinstance(value, Background) else _from_matrix(value, factor)
    batch, neurons = background.shape[:-2], factor.shape[-1]
    if background.shape[-2:] != (neurons, neurons) or (
        batch.numel() != 1 and _checks.broadcast("background", batch, factor.shape[:-2]) != batch
    ):
        raise ValueError(
            f"background has shape {tuple(background.shape)}, but the networks have {neurons} neurons and the batch shape "
            f"{tuple(factor.shape[:-2])}. Pass ({neurons}, {neurons}), or one such matrix for each network."
        )
    return background


def _from_matrix(value: Any, like: Tensor) -> Background:
    if holds_sparse(value):
        try:
            wiring, values, shape = as_blocks(value)
        except (TypeError, ValueError) as error:
            message = (
                str(error).replace("weight", "background").replace("net.values", "net.background.values")
            )
            raise type(error)(message) from None
        moved = Wiring(wiring.starts.to(like.device), wiring.columns.to(like.device))
        return SparseBackground(BlockDiagonal(moved, values.to(like), shape))
    return DenseBackground(converted_like("background", value, like))


def converted_like(name: str, value: Any, like: Tensor) -> Tensor:
    """Convert `value` to the dtype and device of `like`. A parameter is shared, so it must have them already."""
    if isinstance(value, nn.Parameter) and (value.dtype, value.device) != (like.dtype, like.device):
        raise TypeError(
            f"{name} is a Parameter of {value.dtype} on {value.device}, and the network has {like.dtype} on {like.device}. "
            "Training would not reach a converted copy, so convert it first."
        )
    return _checks.tensor(name, value, dtype=like.dtype, device=like.device)


def expand_to_backgrounds(background: Background | None, factor: Tensor) -> Tensor:
    """Repeat a factor of J for each background, if there are more backgrounds than networks."""
    if background is None:
        return factor
    batch = _checks.broadcast("background", background.shape[:-2], factor.shape[:-2])
    return factor if batch == factor.shape[:-2] else factor.expand(*batch, -1, -1)
