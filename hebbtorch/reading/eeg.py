"""Read EDF, BDF, FIF, BrainVision and EEGLAB files through MNE.

A companion is a further file that a header names, such as the one that holds the samples.
"""

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np

from hebbtorch._messages import listing
from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table, from_trials
from hebbtorch.reading.variables import scalar

_SUFFIXES = {"EDF": ".edf", "BDF": ".bdf", "FIF": "_raw.fif", "BrainVision": ".vhdr", "EEGLAB": ".set"}
_COMPANIONS = (".eeg", ".dat", ".seg", ".vmrk", ".amrk", ".fdt")


def brainvision_companions(path: Path) -> list[str]:
    header = path.read_bytes().decode("utf-8", errors="replace")
    return re.findall(
        r"^[ \t]*(?:Data|Marker)File[ \t]*[=:][ \t]*(\S.*?)\s*$", header, re.IGNORECASE | re.MULTILINE
    )


def eeglab_table(path: Path, tree: dict[str, Any]) -> Table:
    """Read an EEGLAB data set. `tree` is its content, which names any companion and counts the trials."""
    fields = tree["EEG"] if isinstance(tree.get("EEG"), dict) else tree
    if not isinstance(fields.get("data"), str | tuple) or "EEG" in fields:
        raise ValueError(
            "It is no EEGLAB data set, since it has no field `data`. Rename it to .mat to read it as MAT."
        )
    sizes = [int(scalar(fields.get(key)) or 1) for key in ("nbchan", "pnts", "trials")]
    check_size(sizes[0] * sizes[1] * sizes[2])
    companions = [fields["data"]] if isinstance(fields["data"], str) else []
    return eeg_table(path, "EEGLAB", companions, epochs=sizes[2] > 1)


def eeg_table(path: Path, name: str, companions: list[str], *, epochs: bool = False) -> Table:
    """Read a file in the format `name`. Values are in volts, or whichever unit MNE gives the channel."""
    reader: Any
    if epochs:
        reader = mne.read_epochs_eeglab
    elif name == "FIF":
        reader = _open_fif
    else:
        reader = getattr(mne.io, f"read_raw_{name.lower()}")
    with (
        _isolated(path, _SUFFIXES[name], companions) as file,
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            opened = reader(file)
            epochs = isinstance(opened, mne.BaseEpochs)
            check_size(len(opened.ch_names) * (1 if epochs else int(opened.n_times)))
            data = opened.get_data()
        except (AttributeError, AssertionError, RuntimeError, TypeError, ZeroDivisionError) as error:
            raise OSError(f"{type(error).__name__}: {error}") from error
    messages = [str(each.message).partition("\n")[0] for each in caught if each.category is RuntimeWarning]
    trials = [trial.T for trial in (data if epochs else [data])]
    table = from_trials(
        trials, list(opened.ch_names), False, [f"MNE says: {text}" for text in dict.fromkeys(messages)]
    )
    table.rate, table.has_trial_axis, table.all_channels = float(opened.info["sfreq"]), epochs, True
    table.set_aside = {
        k: "event codes" for k, kind in enumerate(opened.get_channel_types()) if kind == "stim"
    }
    if bad := opened.info["bads"]:
        table.notes.append(
            f"It marks {listing('channel', bad)} as bad, and all were kept. To leave any out, set columns=."
        )
    if name in ("EDF", "BDF") and (stretches := _gaps_before_records(path))[-1]:
        table.trials = np.repeat(stretches, len(table.values) // len(stretches))
        table.notes.append(
            f"It has {stretches[-1]} gaps between its records, so it was cut there into trials."
        )
    marks = [] if epochs else list(opened.annotations.description[opened.annotations.onset > 0])
    if breaks := sum(bool(re.match("boundary|bad|edge|new segment", mark, re.IGNORECASE)) for mark in marks):
        table.notes.append(f"It marks {breaks} breaks or bad stretches, which were not cut out.")
    return table


def _open_fif(file: Path) -> Any:
    """A continuous recording, or else epochs."""
    try:
        return mne.io.read_raw_fif(file)
    except ValueError:
        with warnings.catch_warnings(action="ignore"):  # MNE dislikes the name that `_isolated` gave it
            return mne.read_epochs(file)


def _gaps_before_records(path: Path) -> np.ndarray:
    """For each record of a discontinuous EDF+ or BDF+ file, how many gaps lie before it.

    MNE joins the records without a word, so their onsets are read here from the annotation signal.
    """
    with path.open("rb") as file:
        head = file.read(256)
        if head[195:197] != b"+D":
            return np.zeros(1, int)
        count, duration, size = int(head[252:256]), float(head[244:252]), 3 if head[0] == 255 else 2
        signals = file.read(256 * count)
    labels = [signals[16 * k : 16 * (k + 1)] for k in range(count)]
    ends = np.cumsum([0, *(size * int(signals[216 * count + 8 * k :][:8]) for k in range(count))])
    clock = ends[[b"Annotations" in label for label in labels].index(True)]
    data = np.memmap(path, np.uint8, "r", offset=256 * (count + 1))
    records = data[: len(data) // ends[-1] * ends[-1]].reshape(-1, ends[-1])
    onsets = [float(bytes(record[clock : clock + 40]).partition(b"\x14")[0]) for record in records]
    return np.cumsum(np.abs(np.diff(onsets, prepend=onsets[0] - duration) - duration) > 1e-3 * duration)


@contextlib.contextmanager
def _isolated(path: Path, suffix: str, companions: list[str]) -> Iterator[Path]:
    """Link the file into an empty folder with its companions, under the suffix that MNE insists on.

    Whatever the header says, MNE then finds no other file beside it.
    """
    for companion in companions:
        if re.search(r"[/\\:]", companion) or not companion.lower().endswith(_COMPANIONS):
            raise ValueError(
                f"It refers to {companion!r}, and only its format's own files beside it are opened. "
                "Move that there, and give its bare name."
            )
    renamed = [path.stem + each for each in _COMPANIONS]  # MNE falls back on these if the named ones are gone
    with tempfile.TemporaryDirectory() as folder:
        links = {name: path.with_name(name) for name in [*companions, *renamed]} | {path.stem + suffix: path}
        for name, target in links.items():
            if target.is_file():
                check_size(0, target.stat().st_size)
                try:
                    Path(folder, name).symlink_to(target.absolute())
                except OSError:  # as on Windows
                    shutil.copyfile(target, Path(folder, name))
        yield Path(folder, path.stem + suffix)
