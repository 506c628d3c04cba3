"""Open a user's file as an array or as rows of text cells. Nothing here unpickles or evaluates."""

import codecs
import csv
import io
import math
import re
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io

from hebbtorch import _checks
from hebbtorch.reading import MAX_BYTES, MAX_VALUES
from hebbtorch.reading.cells import is_comment, is_number, looks_like_data

_DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}  # ties go to the first
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def check_size(values: int, size: int = 0) -> None:
    if values > MAX_VALUES or size > MAX_BYTES:
        found = f"{size / 1e9:.1f} GB" if size > MAX_BYTES else f"{values:,} values"
        raise ValueError(
            f"It holds {found}, over the limit of {MAX_BYTES / 1e9:g} GB or {MAX_VALUES:,} values. "
            "Cut it down, or pass an array to lagged_spectrum."
        )


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(0, sum(entry.file_size for entry in archive.infolist()))


def _choose(kind: str, candidates: list[str], everything: list[str], variable: str | None) -> str:
    if variable is None and len(candidates) == 1:
        return candidates[0]
    if variable is None or variable not in everything:
        problem = (
            f"has {len(candidates)} {kind}s that could be the recording"
            if variable is None
            else f"has no {kind} {variable!r}"
        )
        raise ValueError(f"It {problem}. Set variable= to one of: {', '.join(candidates or everything)}.")
    return variable


def _tables(shapes: dict[str, tuple[int, ...]]) -> list[str]:
    return [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]


def _npy_shape(file: Any) -> tuple[int, ...]:
    version = np.lib.format.read_magic(file)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    )(file)
    return (*shape, len(dtype.names)) if dtype.names else shape


def open_array(path: Path, variable: str | None) -> np.ndarray:
    """The table in an NPY, NPZ or MAT file. Its size is checked before it is loaded."""
    if path.suffix.lower() == ".mat":
        with path.open("rb") as file:
            if scipy.io.matlab.matfile_version(file)[0] == 2:
                raise ValueError("It is in MATLAB's v7.3 format. Save it again with the option -v7.")
        listed = scipy.io.whosmat(path)
        shapes = {name: shape for name, shape, kind in listed if kind not in ("char", "cell", "struct")}
        name = _choose("variable", _tables(shapes), [entry[0] for entry in listed], variable)
        check_size(math.prod(shapes.get(name, ())))
        return np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])
    try:
        if path.suffix.lower() == ".npy":
            with path.open("rb") as file:
                check_size(math.prod(_npy_shape(file)))
            return np.asarray(np.load(path, allow_pickle=False))
        _check_archive(path)
        with zipfile.ZipFile(path) as archive:
            shapes = {
                name[:-4]: _npy_shape(archive.open(name))
                for name in archive.namelist()
                if name.endswith(".npy")
            }
        name = _choose("array", _tables(shapes), list(shapes), variable)
        check_size(math.prod(shapes[name]))
        with np.load(path, allow_pickle=False) as arrays:
            return np.asarray(arrays[name])
    except ValueError as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                "It holds pickled objects, which are never loaded. Save a plain array of numbers."
            ) from None
        raise


def _holds_numbers(sheet: pd.DataFrame) -> bool:
    return sum(sum(is_number(str(cell)) for cell in row) > 1 for row in sheet.to_numpy()) > 1


def open_workbook(path: Path, variable: str | None) -> tuple[list[list[str]], bool]:
    """The rows of one sheet, and whether it stores numbers as such."""
    _check_archive(path)
    with pd.ExcelFile(path, engine="openpyxl") as book:
        names = [str(name) for name in book.sheet_names]
        filled = [
            name
            for name in names
            if len(names) == 1 or _holds_numbers(pd.read_excel(book, name, header=None, nrows=100))
        ]
        sheet = pd.read_excel(
            book, _choose("sheet", filled, names, variable), header=None, dtype=object, na_filter=False
        )
    check_size(sheet.size)
    rows = sheet.to_numpy().tolist()
    return [[str(cell) for cell in row] for row in rows], any(
        isinstance(cell, float) for row in rows for cell in row
    )


def open_text(
    path: Path, encoding: str | None, delimiter: str | None, notes: list[str]
) -> tuple[list[list[str]], str]:
    """The file's rows, one for each line, and their delimiter."""
    text = re.sub(r"\r+\n|\r", "\n", _decode(path.read_bytes(), encoding, notes))
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    if delimiter is None:
        delimiter = _sniff(text)
    elif len(delimiter) != 1:
        delimiter = _DELIMITERS[_checks.choice("delimiter", delimiter, _DELIMITERS)]
    if delimiter != " ":
        check_size(text.count(delimiter))
    rows = _split(text, delimiter)
    check_size(sum(map(len, rows)))
    return rows, delimiter


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 4 * raw[:400].count(0) > len(raw[:400]):
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding is not None:
            raise ValueError(
                f"It cannot be read as {encoding}. Set encoding= to the one it was saved in."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(
            "The file is not UTF-8 and was read as Windows-1252. If names look wrong, set encoding=."
        )
    if "\0" in text[:4000]:
        raise ValueError("It is not text. Save it as CSV, TSV, xlsx, NPY, NPZ or MAT.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))


def _sniff(text: str) -> str:
    """The delimiter that cuts the most lines into equally many cells that look like data."""
    lines = [line for line in text[:2_000_000].split("\n")[:300] if line.strip() and not is_comment(line)]
    sample = "\n".join(lines[-40:])

    def score(delimiter: str) -> float:
        try:
            rows = [row for row in _split(sample, delimiter) if len(row) > 1]
        except csv.Error:
            return 0
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        return sum(sum(map(looks_like_data, row[:50])) / min(width, 50) for row in rows if len(row) == width)

    return max(_DELIMITERS.values(), key=score)
