"""Read HDF5, and NWB and MAT v7.3, which are built on it."""

import math
import posixpath
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from hebbtorch.reading.arrays import lazy_array
from hebbtorch.reading.axes import rate_of
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.variables import RATE, Array, Variable, walk

_MAX_ITEMS = 10**5  # in one cell array


class Tree:
    """The content of an open HDF5 file. `root` is the tree that `variables.py` describes.

    Only hard links are followed. A soft one could lead to another file, and a target in this file is met
    anyway.
    """

    def __init__(self, file: h5py.File, *, matlab: bool) -> None:
        self.file, self.matlab, self.has_links, self.bytes = file, matlab, False, 0
        self.seen: dict[Any, Any] = {}
        self.root = self._node(file["/"])

    def variables(self) -> list[Variable | str]:
        found = list(walk(self.root, "." if self.matlab else "/"))
        is_nwb = "nwb_version" in self.file.attrs or "nwb_version" in self.root
        return [
            self._with_attributes(each, is_nwb) if isinstance(each, Variable) and not self.matlab else each
            for each in found
        ]

    def require_self_contained(self) -> None:
        """Refuse a file that is too large or has links, before another library reads all of it."""
        check_size(0, self.bytes)
        if self.has_links:
            raise ValueError(
                "It has links that may lead to other files, and those are never followed. Save it again."
            )

    def _node(self, item: Any) -> Any:
        """The tree's node for a group or a data set, which is built only once."""
        if item.id in self.seen:  # met again, or in a cycle
            return None if isinstance(self.seen[item.id], dict | list) else self.seen[item.id]
        self.seen[item.id] = None
        self.seen[item.id] = self._group(item) if isinstance(item, h5py.Group) else self._dataset(item)
        return self.seen[item.id]

    def _group(self, group: h5py.Group) -> Any:
        members = {}
        for key in group:
            link = group.get(key, getlink=True)
            self.has_links |= not isinstance(link, h5py.HardLink)
            if isinstance(link, h5py.HardLink) and not (self.matlab and key.startswith("#")):
                members[key] = self._node(group[key])
            elif isinstance(link, h5py.ExternalLink):
                members[f"{key} (in another file)"] = None
        if self.matlab and "MATLAB_sparse" in group.attrs:
            return _sparse(members, int(group.attrs["MATLAB_sparse"]))
        columns = [
            key
            for key in members
            if self.matlab and isinstance(members[key], list) and "MATLAB_class" not in group[key].attrs
        ]
        if columns and len(columns) == len(members):  # a struct array
            return [dict(zip(members, row, strict=True)) for row in zip(*members.values(), strict=True)]
        return members

    def _dataset(self, data: Any) -> Any:
        if not isinstance(data, h5py.Dataset) or data.shape is None:
            return None
        if data.external or data.is_virtual:  # its numbers are in other files
            self.has_links = True
            return None
        self.bytes += data.nbytes

        def read() -> np.ndarray:
            check_size(0, math.prod(data.chunks or (1,)) * data.dtype.itemsize)
            return np.asarray(data[()]).T if self.matlab else data[()]

        if self.matlab:
            kind = np.bytes_(data.attrs.get("MATLAB_class", b"")).decode()
            if "MATLAB_empty" in data.attrs or "MATLAB_object_decode" in data.attrs:
                return None
            if kind == "char" or h5py.check_ref_dtype(data.dtype):
                items = read().ravel("F") if data.size <= _MAX_ITEMS else np.empty(0)
                return (
                    "".join(chr(int(item)) for item in items)
                    if kind == "char"
                    else [self._node(self.file[item]) for item in items if item]
                )
        if data.dtype.kind not in "biufc" and (data.dtype.names is None or data.dtype.hasobject):
            return None
        return lazy_array(data.shape[::-1] if self.matlab else data.shape, data.dtype, read)

    def _member(self, group: h5py.Group, members: dict[str, Any], key: str) -> Any:
        """A group's member. A soft link is looked up in the tree, so it cannot lead out of the file."""
        link = group.get(key, getlink=True)
        if not isinstance(link, h5py.SoftLink):
            return members.get(key)
        node = self.root
        for step in posixpath.normpath(posixpath.join(group.name, link.path)).strip("/").split("/"):
            node = node.get(step) if isinstance(node, dict) else None
        return node

    def _with_attributes(self, variable: Variable, is_nwb: bool) -> Variable:
        """Add the rate from the file's attributes, and for an NWB time series the conversion to its unit.

        In NWB, a recording is the `data` of a group that has `timestamps` or a `starting_time`.
        """
        data, siblings = self.file[variable.name], self.root
        for key in variable.name.split("/")[:-1]:
            siblings = siblings[key]
        rates = (
            value
            for holder in (data, data.parent)
            for key, value in _scalar_attributes(holder).items()
            if RATE.fullmatch(key)
        )
        variable = replace(variable, rate=variable.rate or next(rates, None) or None)
        if not (
            is_nwb and variable.name.endswith("/data") and {"timestamps", "starting_time"} & set(data.parent)
        ):
            return variable
        rate, notes = None, list[str]()
        if siblings.get("starting_time") is not None:
            rate = _scalar_attributes(data.parent["starting_time"]).get("rate")
        elif (
            isinstance(stamps := self._member(data.parent, siblings, "timestamps"), Array)
            and variable.is_table
            and stamps.shape[0] > 1
        ):
            check_size(math.prod(stamps.shape))
            rate, notes = rate_of(stamps.load())
        if "trials" in (self.root.get("intervals") or {}):
            notes.append("The file's table of trials was not used: the series is taken as one stretch.")
        scale, offset = (
            _scalar_attributes(data).get(key, default) for key, default in (("conversion", 1), ("offset", 0))
        )
        part, gains = variable.parts[0], self._member(data.parent, siblings, "channel_conversion")
        fits = isinstance(gains, Array) and gains.shape == part.shape[1:]
        by_channel = gains.dense().astype(float).ravel() if fits else 1.0
        if gains is not None and not fits:
            notes.append("Its channel_conversion does not fit its channels, and was not applied.")
        scaled = Array(
            part.shape, lambda: part.load().reshape(part.shape[0], -1) * float(scale) * by_channel + offset
        )
        return replace(
            variable,
            parts=[scaled],
            rate=rate,
            notes=notes,
            declared=True,
            axes=("trial", "sample", "channel"),
        )


def _scalar_attributes(item: Any) -> dict[str, float]:
    """The attributes that are single numbers."""
    plain = [
        key
        for key in item.attrs
        if (kind := item.attrs.get_id(key)).dtype.kind in "iuf" and kind.shape in ((), (1,))
    ]
    return {key: float(np.ravel(item.attrs[key])[0]) for key in plain}


def _sparse(members: dict[str, Any], rows: int) -> Array | None:
    """MATLAB's sparse matrix, which it stores by compressed columns in `data`, `ir` and `jc`."""
    if not isinstance(members.get("jc"), Array):
        return None
    shape = (rows, math.prod(members["jc"].shape) - 1)

    def load() -> Any:
        if "data" not in members:
            return scipy.sparse.csc_array(shape)
        values, indices, starts = (members[key].load().ravel() for key in ("data", "ir", "jc"))
        matrix = scipy.sparse.csc_array((values, indices.astype(np.int64), starts.astype(np.int64)), shape)
        matrix.check_format()  # wrong indices would write out of bounds
        return matrix

    return Array(shape, load, is_sparse=True)
