"""Read a coupling matrix: an array, a labelled square table, or a list of edges."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.reading.reader import readable


@dataclass(frozen=True, repr=False, eq=False)
class Weights:
    """A coupling matrix as a file gave it.

    Attributes:
        values: `values[i, j]` leads from neuron j to neuron i. It is a sparse tensor, for `SparseNetwork`, if the file is a
            sparse matrix or a list of edges. Otherwise it is dense, for `DenseNetwork`.
        names: Of the neurons, in the order of the rows, or None if the file has none.
        notes: The direction that was assumed, and all that was skipped or changed.
    """

    values: Float[Tensor, "neuron neuron"]
    names: list[str] | None
    notes: list[str]

    def __repr__(self) -> str:
        kind = f"{self.values.values().numel():,} synapses" if self.values.is_sparse else "dense"
        return f"Weights({len(self.values):,} neurons, {kind}, notes={self.notes})"


def read_weights(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    variable: str | None = None,
    columns: Sequence[str | int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dtype: torch.dtype | None = None,
) -> Weights:
    """Read a matrix from NPY, NPZ (also SciPy's sparse one), MAT or HDF5, or a table from text, xlsx or Parquet.

    A table is a square matrix, with or without the neurons' names along its edges, or else a list of edges with a row for each
    source, target and weight. In a matrix the rows receive and the columns send. Repeated edges add up, and the neurons of a
    list are sorted by name.

    Args:
        path: The file, which may be compressed.
        transpose: Reverse every connection, as for a matrix whose rows send.
        variable: The array or the sheet, where the file has several.
        columns: Those of a list of edges, by name or by position from 0: the source, the target and, if edges are not
            just to be counted, the weight. By default their names tell, or else their order.
        delimiter, decimal, encoding: As in `read_series`.
        dtype: Of the values; torch's default if None.

    Returns:
        The `values`, the neurons' `names`, and `notes` on what was assumed.
    """
    file, like = readable(path), _checks.template(dtype, "cpu")
    from hebbtorch.reading import connections, sources  # they import pandas

    if columns is not None and (isinstance(columns, str) or len(columns) not in (2, 3)):
        raise ValueError(
            f"columns={columns!r} is not a source, a target and perhaps a weight. Pass two or three."
        )
    options = sources.Options(variable=variable, delimiter=delimiter, decimal=decimal, encoding=encoding)
    try:
        matrix, names, notes = connections.load(file, options, columns, transpose=bool(transpose))
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error.__cause__
    if isinstance(matrix, np.ndarray):
        return Weights(torch.from_numpy(np.ascontiguousarray(matrix)).to(like.dtype), names, notes)
    indices, entries = torch.from_numpy(np.array(matrix.coords, np.int64)), torch.from_numpy(matrix.data)
    values = torch.sparse_coo_tensor(indices, entries, matrix.shape, device="cpu", check_invariants=True)
    return Weights(values.coalesce().to(like.dtype), names, notes)
