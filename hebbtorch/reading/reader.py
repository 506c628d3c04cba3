"""Read a multichannel recording as people save it."""

import importlib.util
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks


@dataclass(frozen=True, repr=False, eq=False)
class Series:
    """Channels in float64. `notes` lists all that was skipped, dropped or changed, `time_columns` included."""

    values: Float[Tensor, "sample channel"]
    names: list[str]
    time_columns: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        return f"Series({len(self.values)} samples, {len(self.names)} channels, notes={self.notes})"


def readable(path: str | os.PathLike[str]) -> Path:
    """The file, once it and the libraries that read it are known to be there."""
    if not all(map(importlib.util.find_spec, ("pandas", "openpyxl"))):
        raise ImportError('Reading files needs the data extra. In the checkout, run: pip install ".[data]"')
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {file}. Check the path.")
    return file


def read_series(
    path: str | os.PathLike[str],
    *,
    transpose: bool = False,
    columns: Sequence[str | int] | None = None,
    variable: str | None = None,
    transform: str | None = None,
    missing: str = "error",
    constant: str = "error",
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Series:
    """Read CSV, TSV or whitespace text, xlsx, NPY, NPZ or MAT, with a row for each sample.

    The limit is 1 GB and 50 million values. It needs the `data` extra.

    Args:
        transpose: The rows are channels.
        columns: The channels to keep, by name or by position from 0.
        variable: The array or the sheet, where the file has several.
        transform: "difference" or "log_return".
        missing: For empty and text cells: "error", "interpolate", "drop" their samples, or "drop_channels".
        constant: For constant channels: "error" or "drop".
        header: The row of the names, from 1, or 0 for none. Like the options below, it is detected if None.
        delimiter: A character, or "comma", "semicolon", "tab", "space" or "bar".
        decimal: "point" or "comma".
        encoding: A name that Python knows, such as "cp1251".
    """
    file = readable(path)
    from hebbtorch.reading import table as steps  # it imports pandas

    _checks.choice("missing", missing, ("error", "interpolate", "drop", "drop_channels"))
    _checks.choice("constant", constant, ("error", "drop"))
    if transform is not None:
        _checks.choice("transform", transform, ("difference", "log_return"))
    header = None if header is None else _checks.integer("header", header, minimum=0)

    try:
        table = steps.load(file, transpose, variable, header, delimiter, decimal, encoding)
        steps.choose_channels(table, [columns] if isinstance(columns, str) else columns)
        steps.mend_gaps(table, missing)
        if transform is not None:
            steps.apply_transform(table, transform)
        if len(table.values) > 1:
            steps.mend_constants(table, constant)
        if len(table.values) < 2 or not table.names:
            raise ValueError(
                f"It leaves {len(table.values)} samples of {len(table.names)} channels. Check it, or set transpose=."
            )
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error.__cause__
    names = [name or f"channel {column - 1}" for name, column in zip(table.names, table.columns, strict=True)]
    return Series(torch.from_numpy(np.array(table.values, order="C")), names, table.time_columns, table.notes)
