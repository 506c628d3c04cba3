"""Check a user's sparse matrix, in any layout and order, and convert it to sorted compressed rows.

The products check no index, so everything that they rely on is checked here.
"""

import warnings
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch.couplings.wiring import Wiring, index_dtype
from hebbtorch.model.network import require_square

Matrix: TypeAlias = Any  # SciPy's sparse classes have no types to name here
"""A dense array, a sparse tensor or one of SciPy's sparse matrices, or a list of them for a batch."""


class BlockDiagonal(NamedTuple):
    """A batch of sparse matrices of `shape`, (*batch, N, N), stored as the diagonal blocks of one large matrix."""

    wiring: Wiring
    values: Tensor
    shape: torch.Size


def is_within_bounds(wiring: Wiring, neurons: int) -> bool:
    """Whether the rows' starts are valid, and each synapse joins two neurons of the same network."""
    return _are_valid_starts(wiring.starts, len(wiring.columns)) and torch.equal(
        wiring.rows() // neurons, wiring.columns.to(wiring.starts) // neurons
    )


def _are_valid_starts(starts: Tensor, count: int) -> bool:
    """Whether the starts of compressed rows go from 0 to the `count` of entries, and never fall."""
    return bool(
        (starts[..., 0] == 0).all() and (starts[..., -1] == count).all() and (starts.diff() >= 0).all()
    )


def rising_order(wiring: Wiring) -> Tensor | None:
    """Return the permutation of the synapses that sorts each row's columns, or None if they are sorted already."""
    rows, columns = wiring.rows(), wiring.columns
    if ((columns.diff() >= 0) | (rows.diff() > 0)).all():
        return None
    return (rows.long() * wiring.size + columns).argsort(stable=True)


def holds_sparse(weight: Any) -> bool:
    """Whether `weight` is a sparse matrix, or a list that holds one."""
    return any(map(_checks.is_sparse, weight if isinstance(weight, list | tuple) else [weight]))


def as_blocks(weight: Any) -> BlockDiagonal:
    if scipy.sparse.issparse(weight) and weight.format == "csr":
        return _from_compressed_rows(weight)
    entries = _as_coo(weight)
    require_square(entries.shape)
    entries, n, size = entries.coalesce(), entries.shape[-1], entries.shape[:-1].numel()
    indices, values = entries.indices(), _checks.tensor("weight", entries.values())
    rows = indices[0]
    for length, index in zip(entries.shape[1:-1], indices[1:-1], strict=True):
        rows = rows * length + index
    starts = torch.searchsorted(rows.contiguous(), torch.arange(size + 1, device=rows.device))
    dtype = index_dtype(max(size, len(values)))
    return BlockDiagonal(
        Wiring(starts.to(dtype), (rows - rows % n + indices[-1]).to(dtype)), values, entries.shape
    )


def _from_compressed_rows(weight: Any) -> BlockDiagonal:
    """Take over a matrix in SciPy's CSR layout. That is our layout too, which spares sorting all its entries."""
    shape = torch.Size(weight.shape)
    require_square(shape)
    dtype = index_dtype(max(shape[0], len(weight.indices)))
    starts, columns = (torch.from_numpy(np.array(each)) for each in (weight.indptr, weight.indices))
    _require_valid_starts(starts, len(columns))
    _require_inside(columns[None], shape)
    own = scipy.sparse.csr_array(
        (_checks.tensor("weight", weight.data, device="cpu").numpy(), columns.numpy(), starts.numpy()), shape
    )
    own.sum_duplicates()
    starts, columns, values = map(torch.from_numpy, (own.indptr, own.indices, own.data))
    return BlockDiagonal(Wiring(starts.to(dtype), columns.to(dtype)), values, shape)


def _as_coo(weight: Any) -> Tensor:
    """Check any matrix or list of matrices, and convert it to a COO tensor."""
    if isinstance(weight, nn.Parameter) and weight.requires_grad:
        raise TypeError(
            "weight is a Parameter, whose later changes the network would not see. "
            "Pass weight.detach(), call .requires_grad_() on the network, and train net.values."
        )
    if isinstance(weight, list | tuple) and holds_sparse(weight):
        members = list(map(_as_coo, weight))
        if len({(member.shape, member.dtype) for member in members}) > 1:
            raise ValueError(
                "weight has members of different shapes or dtypes. Pass matrices that are all alike."
            )
        return torch.stack(members)
    if scipy.sparse.issparse(weight):
        if weight.format in ("csr", "csc", "bsr"):
            _require_valid_starts(torch.from_numpy(np.array(weight.indptr)), len(weight.indices))
        listed = weight.tocoo()
        indices = torch.from_numpy(np.array(listed.coords, np.int64))
        return _uncoalesced(indices, _checks.tensor("weight", listed.data, device="cpu"), weight.shape)
    if not _checks.is_sparse(weight):
        return _checks.tensor("weight", weight).to_sparse()
    if weight.layout in (torch.sparse_csr, torch.sparse_bsr):
        _require_valid_starts(weight.crow_indices(), weight.col_indices().shape[-1])
    elif weight.layout is not torch.sparse_coo:
        _require_valid_starts(weight.ccol_indices(), weight.row_indices().shape[-1])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        listed = weight.to_sparse_coo()
        _require_inside(listed._indices(), weight.shape)
        if weight.dense_dim():
            return weight.to_dense().to_sparse()
    # Torch assumes that a compressed tensor is sorted, and anyone can mark a COO tensor as coalesced.
    is_wrongly_marked = listed.is_coalesced() and not _are_sorted(listed._indices())
    return _uncoalesced(listed.indices(), listed.values(), weight.shape) if is_wrongly_marked else listed


def _are_sorted(indices: Tensor) -> bool:
    """Whether the entries' indices rise strictly, in lexicographic order."""
    order = indices.new_zeros(max(indices.shape[1] - 1, 0))
    for index in indices:
        order = torch.where(order == 0, index.diff(), order)
    return bool((order > 0).all())


def _uncoalesced(indices: Tensor, values: Tensor, shape: Any) -> Tensor:
    _require_inside(indices, shape)
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, check_invariants=False, is_coalesced=False
    )


def _require_inside(indices: Tensor, shape: Any) -> None:
    if ((indices < 0) | (indices >= indices.new_tensor(shape[: len(indices)])[:, None])).any():
        raise ValueError(f"weight has indices outside its shape {tuple(shape)}. Check how it was built.")


def _require_valid_starts(starts: Tensor, count: int) -> None:
    if not _are_valid_starts(starts, count):
        raise ValueError(
            f"weight has compressed indices that do not rise from 0 to its {count} entries. Check how it was built."
        )
