"""Read a sequence of patterns: a table or an array with a row for each, or images."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._messages import abridged
from hebbtorch.reading.reader import readable

_IMAGES = (".png", ".jpg", ".jpeg", ".gif", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".pbm", ".ppm")


@dataclass(frozen=True, repr=False, eq=False)
class Patterns:
    """The patterns that `read_patterns` found.

    Attributes:
        values: The patterns, `(P, N)`, as `HebbianNetwork` takes them. A picture is flattened row by row.
        shape: The `(height, width)` of a frame if the patterns are pictures, and otherwise None.
        notes: Sentences on what was read, skipped or changed.
    """

    values: Float[Tensor, "pattern neuron"]
    shape: tuple[int, int] | None
    notes: list[str]

    def __repr__(self) -> str:
        return f"Patterns(values={tuple(self.values.shape)}, shape={self.shape}, notes={self.notes})"


def read_patterns(
    path: str | os.PathLike[str],
    *,
    threshold: float | str | None = "auto",
    dtype: torch.dtype | None = None,
    columns: Sequence[str | int] | None = None,
    variable: str | None = None,
    transpose: bool = False,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Patterns:
    """Read a sequence of patterns from images, or from a table or an array with a row for each.

    The images of a folder come in the order of their names, with `2` before `10` and `0.25` before `0.5`.
    Colour becomes brightness, and transparency counts as white. The channels and depths of an ImageJ or OME
    stack are averaged, and of a PNG with 16-bit colour only 8 bits are read.

    Tables and arrays may be in any format of `read_series`, and need the same extras. An array of shape
    `(P, height, width)` counts as frames.

    Args:
        path: A folder of images, an animated image or a stack, or a file with a table or an array.
        threshold: Values above it become 1, and the others −1. Images run from 0 for their darkest pixel to 1
            for their brightest. `"auto"` is 0.5 for images, since smooth grey frames do not replay, and
            leaves other files as they are. None leaves all as they are, with images scaled to run from −1 to
            1.
        dtype: The dtype of the values, or None for torch's default.
        columns: The columns of a table that are neurons, by name or by position from 0. None takes all but
            those of text, and those named like `label` or `index`.
        variable: The array or the sheet to read, where the file has several.
        transpose: Whether the table has a column, and not a row, for each pattern.
        header: The row of the names, from 1, or 0 if there is none. None detects it.
        delimiter: A character, or `"comma"`, `"semicolon"`, `"tab"`, `"space"` or `"bar"`. None detects it.
        decimal: The decimal mark, `"point"` or `"comma"`. None detects it.
        encoding: The encoding of text, such as `"cp1251"`. None detects it.

    Returns:
        The patterns as `values`, `(P, N)`, the `shape` of a frame, and `notes` on what was done.

    Raises:
        FileNotFoundError: If there is no such file or folder.
        ImportError: If the format needs an extra that is not installed.
        ValueError: If the content cannot be read as patterns, or an option for tables comes with images.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("patterns.csv").write_text("label,a,b,c\\nfirst,0.9,0.1,0.8\\nsecond,0.2,0.7,0.6\\n")
        >>> ht.read_patterns("patterns.csv", threshold=0.5).values.tolist()
        [[1.0, -1.0, 1.0], [-1.0, 1.0, 1.0]]
    """
    place, like = Path(path).expanduser(), _checks.template(dtype, "cpu")
    level = None if threshold is None or threshold == "auto" else _checks.number("threshold", threshold)
    if not place.exists():
        raise FileNotFoundError(f"There is no file or folder {place}. Check the path.")
    is_image, notes = place.is_dir() or place.suffix.lower() in _IMAGES, list[str]()
    options: dict[str, Any] = {
        "variable": variable,
        "transpose": bool(transpose),
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
    }
    options["header"] = None if header is None else _checks.integer("header", header, minimum=0)
    if is_image and (
        given := [
            name for name, value in (options | {"columns": columns}).items() if value not in (None, False)
        ]
    ):
        raise ValueError(f"{given[0]} is for tables and arrays, and {place.name} holds images. Leave it out.")
    try:
        values = _frames(place, notes) if is_image else _table_rows(place, notes, columns, options)
    except ValueError as error:
        raise ValueError(f"{place.name}: {error}") from error.__cause__
    if is_image and threshold == "auto":
        level = 0.5
    if level is not None:
        if not values.min() <= level < values.max():
            raise ValueError(
                f"threshold={level:g} leaves one sign only. Pass a number between {values.min():g} and {values.max():g}."
            )
        values = np.where(values > level, 1, -1)
        notes.append(
            f"Values above {level:g} became 1, which is {(values > 0).mean():.0%} of them, and the others −1."
        )
    elif is_image:
        values = 2 * values - 1
    shape = (values.shape[1], values.shape[2]) if values.ndim == 3 else None
    return Patterns(torch.from_numpy(values.reshape(len(values), -1)).to(like.dtype), shape, notes)


def images_in(folder: Path) -> list[Path]:
    return [file for file in _visible(folder) if file.suffix.lower() in _IMAGES and file.is_file()]


def _visible(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if not file.name.startswith("."))


def _frames(place: Path, notes: list[str]) -> np.ndarray:
    from hebbtorch.reading import images  # it imports Pillow

    if not place.is_dir():
        return images.read_frames([place], notes)
    if not (files := images_in(place)):
        raise ValueError(f"The folder has no images. Put in files that end in one of: {', '.join(_IMAGES)}.")
    if others := sorted(file.name for file in {*_visible(place)} - {*files}):
        notes.append(f"Left out as no image: {abridged(others)}.")
    return images.read_frames(images.in_order(files, notes), notes)


def _table_rows(
    place: Path, notes: list[str], wanted: Sequence[str | int] | None, options: dict[str, Any]
) -> np.ndarray:
    """The patterns of a table or an array, without the columns that label them."""
    file = readable(place)
    from hebbtorch.reading import axes, sources  # they import pandas

    table = sources.load(file, sources.Options(**options))
    # A neuron's values may well count or rise, so only a name or text marks a column as labels.
    labels = {k for k, cells in table.cells.items() if np.isnan(table.values[:, k]).all() and cells.any()}
    labels |= {0} if any(table.names) and axes.ROW_LABEL.fullmatch(table.names[0]) else set()
    labels |= {k for k, name in enumerate(table.names) if axes.CLASS_LABEL.fullmatch(name)}
    columns = [k for k in range(len(table.names)) if k not in labels]
    if wanted is not None:
        columns = [table.position(each) for each in ([wanted] if isinstance(wanted, str) else wanted)]
    elif labels:
        table.notes.append(
            f"Left out as labels: {'; '.join(map(table.label, sorted(labels)))}. To keep any, set columns=."
        )
    values = table.numbers(columns)
    if not values.size:
        raise ValueError("It has no numbers. Save a row for each pattern.")
    if table.has_trial_axis:
        if len(set(table.lengths)) > 1:
            raise ValueError("Its frames differ in size. Make them one size.")
        values = values.reshape(len(table.lengths), -1, len(columns))
    notes += [note for note in table.notes if not note.startswith("Took it as")]
    return values
