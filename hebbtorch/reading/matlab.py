"""Read MAT files up to v7, through SciPy."""

import contextlib
import functools
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from hebbtorch.reading.limits import CHUNK, check_chunks, check_size
from hebbtorch.reading.variables import Array

_COMPRESSED = 15
_CONTAINERS = ("struct", "cell", "char", "object")


def mat_tree(path: Path) -> dict[str, Any]:
    """The file's content, as the tree that `variables.py` describes.

    Each variable is read by itself, since SciPy fails on MATLAB's own classes, such as string and datetime.
    """
    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:
            return {
                name: _variable(path, name, shape, kind)
                for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
            }
        check_chunks(_unpacked(file))
        pieces = scipy.io.matlab.varmats_from_mat(file)
    tree: dict[str, Any] = {}
    for number, (name, piece) in enumerate(pieces, 1):
        if name:  # the nameless one is the workspace of those classes
            name = f"object {number}" if name == "None" else name
            tree[name] = None
            with contextlib.suppress(TypeError, NotImplementedError):
                tree[name] = _variable(piece, *scipy.io.whosmat(piece)[0])
    return tree


def _unpacked(file: IO[bytes]) -> Iterator[bytes]:
    """The file's content, with its compressed variables inflated a little at a time."""
    file.seek(126)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, left = struct.unpack(f"{order}II", tag)
        inflater = zlib.decompressobj()
        while left and (chunk := file.read(min(left, 4096 if kind == _COMPRESSED else CHUNK))):
            left -= len(chunk)
            yield inflater.decompress(chunk) if kind == _COMPRESSED else chunk


def _variable(source: Any, name: str, shape: tuple[int, ...], kind: str) -> Any:
    """The node for one variable. An array is loaded later, and a container now, to see what it holds."""

    def load() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.loadmat(source, variable_names=[name], appendmat=False)[name]

    if kind in _CONTAINERS:
        check_size(math.prod(shape))
        return _node(load())
    return (
        None
        if kind in ("function", "opaque")
        else Array(shape, lambda: _checked(load()), is_sparse=kind == "sparse")
    )


def _node(value: Any) -> Any:
    """The node for a value that SciPy has loaded."""
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        return Array(value.shape, functools.partial(_checked, value), is_sparse=scipy.sparse.issparse(value))
    if type(value) is not np.ndarray:
        return None
    if value.dtype.kind == "U":
        return str(value.item()) if value.size == 1 else None
    if value.dtype.names is None:
        return [_node(item) for item in value.ravel("F")]
    structs = [{name: _node(item[name]) for name in value.dtype.names} for item in value.ravel("F")]
    return structs[0] if len(structs) == 1 else structs


def _checked(value: Any) -> Any:
    if not scipy.sparse.issparse(value):
        return np.asarray(value)
    if value.format == "csc":
        value.check_format()  # wrong indices would write out of bounds
    return value
