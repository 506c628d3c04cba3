"""Read a coupling matrix: an array, a labelled square table, or a list of edges."""

from __future__ import annotations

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
    """The coupling matrix that `read_weights` found.

    Attributes:
        values: The matrix, `(N, N)`, in which `values[i, j]` leads from neuron j to neuron i. It is a sparse
            tensor, for `SparseNetwork`, if the file is a sparse matrix or a list of edges. Otherwise it is
            dense, for `DenseNetwork`.
        names: The neurons' names, in the order of the rows, or None if the file has none.
        notes: Sentences on the direction that was assumed, and on all that was skipped or changed.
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
    """Read a coupling matrix from an array, a square table or a list of edges.

    Arrays may be in NPY, NPZ, MAT or HDF5 files, and the sparse matrices of SciPy and MATLAB stay sparse.
    Tables may be text, xlsx or Parquet. The formats need the same extras as in `read_series`, and a file may
    hold up to 1 GB and 50 million values.

    In a matrix the rows receive and the columns send, although in most published connectomes the rows send. A
    square table may have the neurons' names along its edges, and its empty cells are 0.

    A list of edges has a row for each source, target and weight. Repeated edges add up, and without weights
    the edges are counted. The neurons are those that the list names, sorted by name with 2 before 10, so one
    without edges is not there.

    Args:
        path: The file, which may be compressed.
        transpose: Whether to reverse every connection, as for a matrix whose rows send.
        variable: The array or the sheet to read. None takes the only square array, or the only sheet with
            numbers.
        columns: The columns of a list of edges, by name or by position from 0: the source, the target and
            perhaps the weight. None takes those named like source or pre, target or post, and weight, count
            or synapses, or else the first two and the one with numbers.
        delimiter: A character, or `"comma"`, `"semicolon"`, `"tab"`, `"space"` or `"bar"`. None detects it.
        decimal: The decimal mark, `"point"` or `"comma"`. None detects it.
        encoding: The encoding of text, such as `"cp1251"`. None detects it.
        dtype: The dtype of the values, or None for torch's default.

    Returns:
        The matrix as `values`, `(N, N)`, the neurons' `names`, and `notes`, which always state the direction
        that was assumed.

    Raises:
        FileNotFoundError: If there is no such file.
        ImportError: If the format needs an extra that is not installed.
        ValueError: If the file is damaged, too large or ambiguous, or holds no square matrix and no edges.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("edges.csv").write_text("pre,post,synapses\\nAVA,RIM,3\\nRIM,AVA,2\\nAVA,RIM,1\\n")
        >>> weights = ht.read_weights("edges.csv")
        >>> weights.names, weights.values.to_dense().tolist()
        (['AVA', 'RIM'], [[0.0, 2.0], [4.0, 0.0]])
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
