"""Tell a file's format from its content, and unpack a compressed one."""

import bz2
import contextlib
import functools
import gzip
import importlib.util
import lzma
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from hebbtorch.reading.limits import CHUNK, check_chunks, check_size

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK\x03\x04",
    "NPY": rb"\x93NUMPY",
    "MAT v7.3": rb"MATLAB 7\.3|.{124}(\0\x02IM|\x02\0MI)",
    "MAT": rb"MATLAB 5\.0|.{124}(\0\x01IM|\x01\0MI)",
    "Parquet": rb"PAR1\x15|PAR1.?.?.?\0",
    "EDF": rb"0 {7}.{160}\d\d\D\d\d\D(\d\d|yy)\d\d\D\d\d\D\d\d",
    "BDF": rb"\xffBIOSEMI",
    "FIF": rb"\0\0\0d\0\0\0\x1f",
    "an image": rb"II[*+]\0|MM\0[*+]|\x89PNG|GIF8[79]a|\xff\xd8\xff",
    "BrainVision": rb"(\xef\xbb\xbf)?Brain ?Vision[^\n]* Header File",
}
_SAVE_AS = "Save it as CSV, xlsx, NPY, MAT, HDF5, Parquet or EDF."
_REFUSED = {
    rb"\x80[\x02-\x05][\x95\x8ac}\](]": f"It is a pickle, not text, and pickles are never loaded. {_SAVE_AS}",
    rb"\xd0\xcf\x11\xe0": f"It is an old or encrypted Excel file (xls), which is not read. {_SAVE_AS}",
    rb"\x28\xb5\x2f\xfd": "It is compressed with Zstandard, which is not read. Unpack it, or use gzip, bzip2, xz or zip.",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "It is a 7z, rar or tar archive. Unpack it.",
    rb"ARROW1|FEA1": f"It is a Feather file, which is not read. {_SAVE_AS}",
    rb"(\xef\xbb\xbf)?Brain ?Vision[^\n]* Marker File": "It holds BrainVision's markers. Open the .vhdr file beside it.",
}
_REFUSED_SUFFIXES = {
    ".eeg": "It holds BrainVision's samples. Open the .vhdr file beside it.",
    ".fdt": "It holds EEGLAB's samples. Open the .set file beside it.",
    **dict.fromkeys(
        (".pkl", ".pickle", ".pt", ".pth"), f"Such files are pickles, which are never loaded. {_SAVE_AS}"
    ),
}
_SUFFIXES = {
    ".npy": "NPY",
    ".npz": "NPZ",
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
    ".parquet": "Parquet",
    ".edf": "EDF",
}
_SUFFIXES |= {".bdf": "BDF", ".h5": "HDF5", ".hdf5": "HDF5", ".nwb": "HDF5", ".mat": "MAT", ".set": "EEGLAB"}
_LIBRARIES = {
    "MAT v7.3": ["h5py"],
    "HDF5": ["h5py"],
    "Parquet": ["pyarrow"],
    "EEGLAB": ["mne", "pymatreader"],
}
_LIBRARIES |= {name: ["mne"] for name in ("EDF", "BDF", "BrainVision", "FIF")}


@contextlib.contextmanager
def _zipped(path: Path) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive:
        names = _members(archive)
        if len(names) != 1:
            raise ValueError(f"It is a zip archive of {len(names)} files. Unpack it, and open one of them.")
        with archive.open(names[0]) as member:
            yield member


_PACKED: dict[str, Callable[[Path], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zip": _zipped,
}


def _members(archive: zipfile.ZipFile) -> list[str]:
    """The archive's files, without folders and what macOS adds."""
    return [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]


def detect(path: Path) -> str:
    """The name of the file's format. The suffix decides only if the content is no known format and no text."""
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = path.suffix.lower()
    name = next(
        (name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)), None
    )
    if name is None and any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048)):
        return "HDF5"
    if name == "zip":
        return _in_zip(path)
    if name is not None:
        return "EEGLAB" if name.startswith("MAT") and suffix == ".set" else name
    refusals = (reason for signature, reason in _REFUSED.items() if re.match(signature, head, re.DOTALL))
    if reason := next(refusals, None):
        raise ValueError(reason)
    if re.search(rb"[\0-\x08]", head) or not re.search(rb"\d\s*[\r\n]", head + b"\n" * (len(head) == 4096)):
        if suffix in _REFUSED_SUFFIXES:
            raise ValueError(_REFUSED_SUFFIXES[suffix])
        return _SUFFIXES.get(suffix, "text")
    return "text"


def _in_zip(path: Path) -> str:
    """The format of a zip archive: xlsx, NPZ, or just "zip"."""
    with zipfile.ZipFile(path) as archive:
        names = _members(archive)
        check_size(0, sum(entry.file_size for entry in archive.infolist()))  # zipfile never reads past these
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if any(name.endswith(".pkl") for name in names):
        raise ValueError(_REFUSED_SUFFIXES[".pt"])
    if "content.xml" in names:
        raise ValueError(f"It is an OpenDocument file, which is not read. {_SAVE_AS}")
    return "NPZ" if names and all(name.endswith(".npy") for name in names) else "zip"


def require_libraries(name: str) -> None:
    """Raise `ImportError` if the format of that `name` needs a library that is not installed."""
    if not all(map(importlib.util.find_spec, _LIBRARIES.get(name, []))):
        shown = "HDF5 and NWB" if name == "HDF5" else name
        raise ImportError(
            f'{shown} files need the recordings extra. In the checkout, run: pip install ".[recordings]"'
        )


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str]]:
    """Yield the file, or a temporary unpacked copy of it, and the name of its format."""
    check_size(0, path.stat().st_size)
    name = detect(path)
    if name not in _PACKED:
        yield path, name
        return
    with _PACKED[name](path) as packed:  # measured first, so that nothing too large reaches the disk
        check_chunks(iter(functools.partial(packed.read, CHUNK), b""))
    with tempfile.TemporaryDirectory() as folder, _PACKED[name](path) as packed:
        inner = Path(folder, "unpacked" + Path(packed.name if name == "zip" else path.stem).suffix)
        with inner.open("wb") as out:
            shutil.copyfileobj(packed, out, CHUNK)
        if (name := detect(inner)) in _PACKED:
            raise ValueError("It is compressed twice. Unpack it once.")
        yield inner, name
