"""From a file of any format to a `Table`."""

import csv
import lzma
import struct
import traceback
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from scipy.io.matlab import MatReadError

from hebbtorch.reading import arrays, formats, layout, matlab, text, variables
from hebbtorch.reading.cells import decimal_mark, to_numbers
from hebbtorch.reading.table import Table

_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, MatReadError, csv.Error, EOFError)
_DAMAGED += (LookupError, OSError, SyntaxError, RuntimeError, TypeError)  # type: ignore[assignment]
_ARRAY_OPTIONS = ("transpose", "variable", "axes")
_OPTIONS = {
    "text": ("transpose", "header", "delimiter", "decimal", "encoding"),
    "xlsx": ("transpose", "variable", "header", "decimal"),
    **dict.fromkeys(("NPY", "NPZ", "MAT", "MAT v7.3", "HDF5"), _ARRAY_OPTIONS),
}


@dataclass(frozen=True)
class Options:
    transpose: bool = False
    variable: str | None = None
    axes: Sequence[str] | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def load(path: Path, options: Options) -> Table:
    name = "compressed"
    try:
        with formats.unpacked(path) as (file, name):
            formats.require_libraries(name)
            table = _read(file, name, options)
    except (*_DAMAGED, ValueError) as error:
        if type(error) is ValueError and _is_ours(error):
            raise
        raise ValueError(f"It cannot be read as {name} ({error}). Check it, or save it again.") from error
    given = [each.name for each in fields(options) if getattr(options, each.name) is not each.default]
    if unused := [option for option in given if option not in _OPTIONS.get(name, ())]:
        table.notes.append(f"It is {name}, for which {' and '.join(unused)} had no effect.")
    return table


def _is_ours(error: Exception) -> bool:
    """Whether this package raised it, and so worded it for the user."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].startswith("hebbtorch.") and str(error).endswith(".")


def _read(path: Path, name: str, options: Options) -> Table:
    def chosen(found: Sequence[variables.Variable | str]) -> Table:
        variable = found[0] if name == "NPY" else variables.choose(found, options.variable)
        assert isinstance(variable, variables.Variable)
        return variables.to_table(variable, options.transpose, options.axes)

    if name in ("text", "xlsx"):
        return _from_cells(path, name, options)
    if name == "NPY":
        return chosen(arrays.npy_variables(path))
    if name == "NPZ":
        with zipfile.ZipFile(path) as archive:
            return chosen(arrays.npz_variables(archive))
    if name == "MAT":
        return chosen(list(variables.walk(matlab.mat_tree(path), ".")))
    if name in ("HDF5", "MAT v7.3"):
        import h5py

        from hebbtorch.reading.hdf5 import Tree

        with h5py.File(path, "r") as file:
            return chosen(Tree(file, matlab=name != "HDF5").variables())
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
    import h5py

    from hebbtorch.reading.hdf5 import Tree

    with h5py.File(path, "r") as opened:
        tree = Tree(opened, matlab=True)
        tree.require_self_contained()
        return eeg.eeglab_table(path, tree.root)


def _from_cells(path: Path, name: str, options: Options) -> Table:
    notes: list[str] = []
    decimal, delimiter = options.decimal, None
    if name == "xlsx":
        from hebbtorch.reading.workbook import open_workbook

        lines, decimal = open_workbook(path, options.variable, decimal, notes)
    else:
        lines, delimiter = text.open_text(path, options.encoding, options.delimiter, notes)
    cells, names = layout.table_of(lines, options.header, options.transpose, notes)
    mark = decimal_mark(cells, decimal, point_is_usual=delimiter != ";")
    values = np.stack([to_numbers(cells[column], mark) for column in cells], -1)
    places = (cells.index.to_numpy(), np.arange(1, len(names) + 1))
    return Table(values, names, *places, options.transpose, notes, dict(cells.items()))
