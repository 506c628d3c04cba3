"""Delimited text, as rows of cells."""

import codecs
import csv
import functools
import io
import re
from collections import Counter
from pathlib import Path

from hebbtorch import _checks
from hebbtorch.reading.cells import is_comment, looks_like_data
from hebbtorch.reading.limits import CHUNK, MAX_VALUES, check_size

_DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}  # ties go to the first
_SNIFFED = 2**19  # the bytes from which the delimiter is guessed
_ONE_LINE, _LONGEST_LINE = 2**21, 2**25  # the most bytes in a file of one line, and in any line
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The file's text, decoded, and with every line ended by a line feed."""
    _check_count(path)
    text = _decode(path.read_bytes(), encoding, notes)
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def delimited(text: str, delimiter: str | None) -> tuple[str, str]:
    """The text without any line that declares its delimiter, and the delimiter: given, declared or guessed."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own hint
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    if delimiter is None:
        return text, _guess_delimiter(text)
    if len(delimiter) != 1:
        delimiter = _DELIMITERS[_checks.choice("delimiter", delimiter, _DELIMITERS)]
    return text, delimiter


def _check_count(path: Path) -> None:
    """Count a large file's cells by its likely delimiter, and measure its lines, before it is in memory."""
    if (size := path.stat().st_size) < _ONE_LINE:
        return
    with path.open("rb") as file:
        delimiter = None
        if size > MAX_VALUES:  # a smaller file cannot have too many
            delimiter = _guess_delimiter(
                file.read(_SNIFFED).replace(b"\0", b"").decode("latin-1").replace("\r", "\n")
            ).encode()
        file.seek(0)
        cells = all_lines = unbroken = 0
        for chunk in iter(functools.partial(file.read, CHUNK), b""):
            lines = chunk.count(b"\n") or chunk.count(b"\r")
            if delimiter == b" ":
                cells += max(lines, len(chunk.replace(b"\0", b"").split()))
            elif delimiter:
                cells += lines + chunk.count(delimiter)
            all_lines, unbroken = all_lines + lines, 0 if lines else unbroken + len(chunk)
            check_size(cells)
            if unbroken > _LONGEST_LINE:
                break
    if unbroken > _LONGEST_LINE or all_lines < 2:
        raise ValueError(
            "It has a line that runs on for megabytes, so it is no table. Check its line ends, or save it as NPY."
        )


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode as given, or as a byte-order mark or UTF-16's zeros say, or else as UTF-8 or Windows-1252."""
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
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
        raise ValueError(
            "It is not text, nor of a known format. Save it as CSV, xlsx, NPY, MAT, HDF5, Parquet or EDF."
        )
    return text.lstrip("\ufeff").rstrip("\x1a")


def split_cells(text: str, delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.MULTILINE).replace("\t", " ")
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
    check_size(sum(map(len, rows)))
    return rows


def _guess_delimiter(text: str) -> str:
    """The delimiter that cuts the most lines into equally many cells that look like data.

    If no cells look like data, as in a list of names, it is the one that cuts the most lines equally.
    """
    lines = [line for line in text[:_SNIFFED].split("\n")[:300] if line.strip() and not is_comment(line)]
    sample = "\n".join(lines[-40:])

    def score(delimiter: str) -> tuple[float, int]:
        try:
            rows = [row for row in split_cells(sample, delimiter) if len(row) > 1]
        except csv.Error:
            return 0, 0
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        even = [row for row in rows if len(row) == width]
        return sum(sum(map(looks_like_data, row[:50])) / min(width, 50) for row in even), len(even)

    return max(_DELIMITERS.values(), key=score)
