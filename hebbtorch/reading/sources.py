"""Hand a file of any format to the module that reads it, and get a `Table`.

`name` is always the name of the format, as `formats.detect` gives it.
"""

import contextlib
import csv
import lzma
import struct
import traceback
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy.io.matlab import MatReadError

from hebbtorch.reading import arrays, formats, layout, matlab, plain, text, variables
from hebbtorch.reading.cells import decimal_mark, to_numbers
from hebbtorch.reading.table import Table

if TYPE_CHECKING:
    from hebbtorch.reading.hdf5 import Tree

# What the libraries raise on a damaged file.
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, MatReadError, csv.Error, EOFError)
_DAMAGED += (LookupError, OSError, SyntaxError, RuntimeError, TypeError)  # type: ignore[assignment]
ARRAY_FORMATS = ("NPY", "NPZ", "MAT", "MAT v7.3", "HDF5")
_ARRAY_OPTIONS = ("transpose", "variable", "axes")
# The options that mean something to each format.
_OPTIONS = {
    "text": ("transpose", "header", "delimiter", "decimal", "encoding"),
    "xlsx": ("transpose", "variable", "header", "decimal"),
    **dict.fromkeys(ARRAY_FORMATS, _ARRAY_OPTIONS),
}


@dataclass(frozen=True)
class Options:
    """How to read a file. All but the last are arguments of `read_series`.

    `vector_is_column` accepts an array with one axis as a single channel, as a stimulus may be.
    """

    transpose: bool = False
    variable: str | None = None
    axes: Sequence[str] | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    vector_is_column: bool = False


def load(path: Path, options: Options) -> Table:
    with opened(path) as (file, name):
        return read_opened(file, name, options)


def read_opened(file: Path, name: str, options: Options) -> Table:
    """Read a file that `opened` has unpacked, in the format of that `name`."""
    if name in ARRAY_FORMATS:
        with variables_in(file, name) as found:
            return read_variable(found, name, options)
    table = _read(file, name, options)
    table.notes += unused_options(name, options)
    return table


def read_variable(found: Sequence[variables.Variable | str], name: str, options: Options) -> Table:
    """Choose one of the variables that were `found` in a file of the format `name`, and load it."""
    variable = (
        found[0] if name == "NPY" else variables.choose(found, options.variable, options.vector_is_column)
    )
    assert isinstance(variable, variables.Variable)
    table = variables.to_table(variable, options.transpose, options.axes, options.vector_is_column)
    table.notes += unused_options(name, options)
    return table


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[Path, str]]:
    """Yield the unpacked file and its format, and turn what a library raises meanwhile into a clear error."""
    name = "compressed"
    try:
        with formats.unpacked(path) as (file, name):
            formats.require_libraries(name)
            yield file, name
    except (*_DAMAGED, ValueError) as error:
        if type(error) is ValueError and _is_ours(error):
            raise
        raise ValueError(f"It cannot be read as {name} ({error}). Check it, or save it again.") from error


def unused_options(name: str, options: Options) -> list[str]:
    """A note on the options that were given but mean nothing to this format, if there are any."""
    given = [each.name for each in fields(options) if getattr(options, each.name) is not each.default]
    unused = [option for option in given if option not in ("vector_is_column", *_OPTIONS.get(name, ()))]
    return [f"It is {name}, for which {' and '.join(unused)} had no effect."] if unused else []


def _is_ours(error: Exception) -> bool:
    """Whether this package raised it, and so worded it for the user."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].startswith("hebbtorch.") and str(error).endswith(".")


@contextlib.contextmanager
def variables_in(path: Path, name: str) -> Iterator[Sequence[variables.Variable | str]]:
    """The variables of a file in one of the `ARRAY_FORMATS`. They can be loaded while it is open."""
    if name == "NPY":
        yield arrays.npy_variables(path)
    elif name == "NPZ":
        with zipfile.ZipFile(path) as archive:
            yield arrays.npz_variables(archive)
    elif name == "MAT":
        yield list(variables.walk(matlab.mat_tree(path), "."))
    else:
        with hdf5_tree(path, matlab=name != "HDF5") as tree:
            yield tree.variables()


@contextlib.contextmanager
def hdf5_tree(path: Path, *, matlab: bool) -> Iterator["Tree"]:
    """The content of an HDF5 file, whose arrays can be loaded while it is open."""
    import h5py

    from hebbtorch.reading.hdf5 import Tree

    with h5py.File(path, "r") as file:
        yield Tree(file, matlab=matlab)


def _read(path: Path, name: str, options: Options) -> Table:
    if name in ("text", "xlsx"):
        return read_plain(path, name, options) or _from_cells(path, name, options)
    if name == "an image":
        from hebbtorch.reading.images import image_table

        return image_table(path)
    if name == "Parquet":
        from hebbtorch.reading.parquet import parquet_table

        return parquet_table(path)
    return _through_mne(path, name)


def _through_mne(path: Path, name: str) -> Table:
    from hebbtorch.reading import eeg

    if name != "EEGLAB":
        return eeg.eeg_table(path, name, eeg.brainvision_companions(path) if name == "BrainVision" else [])
    with path.open("rb") as file:
        if not file.read(10).startswith(b"MATLAB 7.3"):
            return eeg.eeglab_table(path, matlab.mat_tree(path))
    with hdf5_tree(path, matlab=True) as tree:
        tree.require_self_contained()
        return eeg.eeglab_table(path, tree.root)


class Lines(NamedTuple):
    """The cells of a text file or a sheet, row by row, and what is known of their decimal mark."""

    rows: list[list[str]]
    decimal: str | None
    delimiter: str | None

    def decimal_mark(self, cells: pd.DataFrame) -> str:
        return decimal_mark(cells, self.decimal, point_is_usual=self.delimiter != ";")


def read_lines(path: Path, name: str, options: Options, notes: list[str]) -> Lines:
    if name == "xlsx":
        from hebbtorch.reading.workbook import open_workbook

        return Lines(*open_workbook(path, options.variable, options.decimal, notes), None)
    content, delimiter = text.delimited(text.read_text(path, options.encoding, notes), options.delimiter)
    return Lines(text.split_cells(content, delimiter), options.decimal, delimiter)


def read_plain(path: Path, name: str, options: Options) -> Table | None:
    """The table by the fast path, or None unless the file is text with only numbers below its header."""
    if name != "text" or options.transpose:
        return None
    content, delimiter = text.delimited(
        text.read_text(path, options.encoding, notes := list[str]()), options.delimiter
    )
    return plain.plain_table(content, delimiter, options.header, options.decimal, notes)


def _from_cells(path: Path, name: str, options: Options) -> Table:
    """The table of any text file or sheet, parsed cell by cell."""
    notes: list[str] = []
    lines = read_lines(path, name, options, notes)
    cells, names = layout.table_of(lines.rows, options.header, options.transpose, notes)
    mark = lines.decimal_mark(cells)
    values = to_numbers(pd.Series(cells.to_numpy().ravel(), dtype=object), mark).reshape(cells.shape)
    with_text = {column: cells[column] for column in np.flatnonzero(np.isnan(values).any(0)).tolist()}
    places = (cells.index.to_numpy(), np.arange(1, len(names) + 1))
    return Table(values, names, *places, options.transpose, notes, with_text)
