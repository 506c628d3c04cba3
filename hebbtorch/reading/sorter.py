"""Read the spikes in a folder from the spike sorter Kilosort, or from its editor phy."""

import csv
import re
from pathlib import Path

import numpy as np

from hebbtorch.reading.arrays import npy_array
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.sorter_files import CLUSTERS, LABELS, SETTINGS, TIMES
from hebbtorch.reading.spikes import Spikes, numbered


def read_sorter(folder: Path) -> Spikes:
    source = next((name for name in CLUSTERS if (folder / name).is_file()), None)
    if source is None:
        raise ValueError(
            f"It has spike times, but no {CLUSTERS[0]} to say whose they are. Put that beside them."
        )
    times, clusters = (_vector(folder / name) for name in (TIMES, source))
    if len(times) != len(clusters):
        raise ValueError(
            f"{TIMES} has {len(times):,} spikes and {source} has {len(clusters):,}. Use those of one sorting."
        )
    units, names = numbered(clusters)
    # The settings are a Python file, which is searched and never run.
    rate = re.search(
        r"^\s*sample_rate\s*=\s*(\d+\.?\d*(?:[eE]\+?\d+)?)", _text(folder / SETTINGS), re.MULTILINE
    )
    tick = 1 / float(rate[1]) if rate and float(rate[1]) and (times % 1 == 0).all() else None
    rows = csv.reader(_text(folder / LABELS).splitlines(), delimiter="\t")
    noise = {row[0] for row in rows if row[1:2] == ["noise"]}
    notes = [
        f"Read the spikes of {TIMES} and {source}"
        + (f", at {1 / tick:g} samples in a second." if tick else ".")
    ]
    return Spikes(
        units,
        times.astype(float),
        names,
        tick,
        notes,
        noise=[k for k, name in enumerate(names) if name in noise],
    )


def _vector(path: Path) -> np.ndarray:
    """The numbers in an NPY file that has one for each spike."""
    try:
        array = npy_array(path)
        check_size(int(np.prod(array.shape, dtype=object)))
        values = array.dense()
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path.name} cannot be read ({error}). Check it.") from error
    if values.dtype.kind not in "iuf" or values.size != max(values.shape, default=0):
        raise ValueError(
            f"{path.name} holds {values.dtype} of shape {values.shape}. It should have a number for each spike."
        )
    return values.ravel()


def _text(path: Path) -> str:
    """A file's text, or "" if there is no such file."""
    if not path.is_file():
        return ""
    check_size(0, path.stat().st_size)
    return path.read_text("utf-8", errors="replace")
