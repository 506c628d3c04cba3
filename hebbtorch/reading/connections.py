"""Tell which kind of coupling matrix a file holds, and check it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from hebbtorch.reading import edges, sources, square, variables
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.records import Records, records_of
from hebbtorch.reading.table import Table


def load(
    path: Path, options: sources.Options, columns: Sequence[str | int] | None, *, transpose: bool
) -> tuple[Any, list[str] | None, list[str]]:
    """The matrix in float64, the neurons' names or None, and notes. A sparse matrix is in SciPy's COO form."""
    names, notes = None, list[str]()
    with sources.opened(path) as (file, name):
        if name in sources.ARRAY_FORMATS:
            if columns is not None:
                raise ValueError(f"It is {name}, and columns= is for a table of edges. Leave it out.")
            matrix = _from_arrays(file, name, options.variable, notes)
        elif (
            columns is None and (plain := sources.read_plain(file, name, options)) and _is_bare_square(plain)
        ):
            matrix, notes = plain.values, plain.notes
        elif name in ("text", "xlsx", "Parquet"):
            records = records_of(file, name, options, notes)
            if _is_edge_list(records, columns):
                matrix, names = edges.matrix_of(records, columns, transpose, notes)
                return matrix, names, notes + sources.unused_options(name, options)
            matrix, names = square.matrix_of(records, notes)
        else:
            raise ValueError(
                f"It is {name}, which holds no matrix. Save the weights as CSV, xlsx, NPY, NPZ or MAT."
            )
    notes.append(
        "Took the rows as senders and the columns as receivers, as transpose asks."
        if transpose
        else "Took the rows as receivers and the columns as senders. If the rows send, as in most connectomes, set transpose."
    )
    return matrix.T if transpose else matrix, names, notes + sources.unused_options(name, options)


def _is_bare_square(table: Table) -> bool:
    return _is_square(table.values.shape) and not any(table.names)


def _is_edge_list(records: Records, columns: Sequence[str | int] | None) -> bool:
    if columns is not None or edges.has_named_ends(records):
        return True
    return not square.fits(records) and edges.looks_like_edges(records)


def _from_arrays(path: Path, name: str, wanted: str | None, notes: list[str]) -> Any:
    """The `wanted` variable of a file of arrays, or else its one square matrix."""

    def is_square(each: variables.Variable | str) -> bool:
        return (
            not isinstance(each, str)
            and not each.listed
            and _is_square(each.parts[0].shape)
            and each.is_table
        )

    with sources.variables_in(path, name) as found:
        if wanted is None and any(map(is_square, found)):  # the others cannot be meant
            found = [each if is_square(each) or isinstance(each, str) else each.name for each in found]
        variable = found[0] if name == "NPY" else variables.choose(found, wanted)
        assert isinstance(variable, variables.Variable)
        part = variable.parts[0]
        if variable.listed or not _is_square(part.shape):
            held = f"{len(variable.parts)} arrays" if variable.listed else f"an array of shape {part.shape}"
            raise ValueError(
                f"It holds {held}. Save one square matrix, (N, N), or a list of edges as a table."
            )
        check_size(part.shape[0] if part.is_sparse else math.prod(part.shape))
        matrix = part.load()
    notes += variable.notes
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"It holds {matrix.dtype}. Save a matrix of real numbers.")
    matrix = (
        scipy.sparse.coo_array(matrix.astype(float))
        if scipy.sparse.issparse(matrix)
        else matrix.astype(float)
    )
    if count := int((~np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data)).sum()):
        raise ValueError(
            f"It holds NaN or infinity, in {count:,} of its entries. Write 0 where there is no connection."
        )
    return matrix


def _is_square(shape: Sequence[int]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 0
