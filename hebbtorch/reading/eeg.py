"""EDF, BDF, BrainVision and EEGLAB, through MNE."""

import contextlib
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne

from hebbtorch.reading.limits import check_size
from hebbtorch.reading.table import Table, from_trials
from hebbtorch.reading.variables import scalar

_SUFFIXES = {"EDF": ".edf", "BDF": ".bdf", "BrainVision": ".vhdr", "EEGLAB": ".set"}
_COMPANIONS = (".eeg", ".dat", ".seg", ".vmrk", ".amrk", ".fdt")


def brainvision_companions(path: Path) -> list[str]:
    header = path.read_bytes().decode("utf-8", errors="replace")
    return re.findall(
        r"^[ \t]*(?:Data|Marker)File[ \t]*[=:][ \t]*(\S.*?)\s*$", header, re.IGNORECASE | re.MULTILINE
    )


def eeglab_table(path: Path, tree: dict[str, Any]) -> Table:
    """`tree` is the file's content, which names any companion and tells whether there are trials."""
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
    """Values are in volts, or whichever unit MNE gives the channel."""
    reader = mne.read_epochs_eeglab if epochs else getattr(mne.io, f"read_raw_{name.lower()}")
    with (
        _alone(path, _SUFFIXES[name], companions) as file,
        warnings.catch_warnings(record=True) as caught,
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always", RuntimeWarning)
        try:
            opened = reader(file)
            check_size(len(opened.ch_names) * (1 if epochs else int(opened.n_times)))
            data = opened.get_data()
        except (AttributeError, AssertionError, RuntimeError, TypeError, ZeroDivisionError) as error:
            raise OSError(f"{type(error).__name__}: {error}") from error
    said = [str(each.message).partition("\n")[0] for each in caught if each.category is RuntimeWarning]
    trials = [trial.T for trial in (data if epochs else [data])]
    table = from_trials(
        trials, list(opened.ch_names), False, [f"MNE says: {text}" for text in dict.fromkeys(said)]
    )
    table.rate, table.boxed, table.all_channels = float(opened.info["sfreq"]), epochs, True
    table.markers = [k for k, kind in enumerate(opened.get_channel_types()) if kind == "stim"]
    marks = [] if epochs else list(opened.annotations.description[opened.annotations.onset > 0])
    if breaks := sum(bool(re.match("boundary|bad|edge|new segment", mark, re.IGNORECASE)) for mark in marks):
        table.notes.append(f"It marks {breaks} breaks or bad stretches, which were not cut out.")
    return table


@contextlib.contextmanager
def _alone(path: Path, suffix: str, companions: list[str]) -> Iterator[Path]:
    """The file under the suffix that MNE insists on, in a folder with its companions and nothing else."""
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
