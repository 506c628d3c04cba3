"""Read NumPy's NPY and NPZ files."""

import functools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from hebbtorch.reading.limits import check_size
from hebbtorch.reading.variables import Array, Variable, walk


def npy_array(path: Path) -> Array:
    array = _array(lambda: path.open("rb"), required=True)
    assert array is not None
    return array


def npy_variables(path: Path) -> list[Variable | str]:
    array = npy_array(path)
    return [Variable("the array", [array], channels=array.columns)]


def npz_variables(archive: zipfile.ZipFile) -> list[Variable | str]:
    """The archive's arrays, or its one matrix if `scipy.sparse.save_npz` wrote it."""
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        return [Variable("the sparse matrix", [_sparse_matrix(archive)])]
    arrays = {
        name[:-4]: _array(functools.partial(archive.open, name), required=len(names) == 1) for name in names
    }
    return list(walk(arrays, "/"))


def _sparse_matrix(archive: zipfile.ZipFile) -> Array:
    """The matrix in a file from `scipy.sparse.save_npz`."""
    for name in archive.namelist():  # a header may declare more than its member holds
        if part := _array(functools.partial(archive.open, name), required=True):
            check_size(math.prod(part.shape))
    matrix = scipy.sparse.load_npz(archive.filename)
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format()  # wrong indices would write out of bounds
    return Array(matrix.shape, lambda: matrix, is_sparse=True)


def _array(opened: Callable[[], IO[bytes]], *, required: bool) -> Array | None:
    """Read the header of the NPY data that `opened()` gives, and leave the numbers for later.

    An array that holds no numbers gives None, unless it is `required`. Pickled objects then raise an error.
    """
    with opened() as file:
        is_version_1 = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if is_version_1 else np.lib.format.read_array_header_2_0
        )(file)
    if dtype.hasobject and required:
        raise ValueError("It holds pickled objects, which are never loaded. Save a plain array of numbers.")

    def load() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return lazy_array(shape, dtype, load) if required or dtype.names or dtype.kind in "biufc" else None


def lazy_array(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Any]) -> Array:
    """An `Array` that checks its size before it loads. A structured array has a column for each field."""
    names = dtype.names if dtype.names and len(shape) == 1 else ()

    def loaded() -> np.ndarray:
        check_size(0, int(np.prod(shape, dtype=object)) * dtype.itemsize)
        array = np.asarray(load())
        return np.stack([array[name] for name in names], -1) if names else array

    return Array((*shape, len(names)) if names else shape, loaded, names)
