"""Read a multichannel recording as people save it."""

from __future__ import annotations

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
    """The recording that `read_series` found.

    Attributes:
        values: The samples in float64, `(sample, channel)`. It is `(trial, sample, channel)` if the file has
            an axis or a list of trials, all of one length. Other trials lie end to end.
        names: The name of each channel. One that has none is called `channel k`, by its position in the file
            from 0.
        time_columns: The names of the columns that were taken as times, counters or trial numbers, and so are
            not in `values`.
        notes: Sentences on all that was chosen, skipped or changed.
        trials: The number of samples in each trial, or None if the recording is one stretch.
        rate: The samples in a second, or None if the file does not tell.
    """

    values: Float[Tensor, "*trial sample channel"]
    names: list[str]
    time_columns: list[str]
    notes: list[str]
    trials: list[int] | None = None
    rate: float | None = None

    @property
    def by_trial(self) -> list[Float[Tensor, "sample channel"]]:
        """The samples of each trial, `(sample, channel)`, as `lagged_spectrum` takes them."""
        samples = self.values.flatten(0, -2)
        return list(samples.split(self.trials or len(samples)))

    def __repr__(self) -> str:
        trials = f" in {len(self.trials)} trials" if self.trials else ""
        return f"Series({self.values[..., 0].numel()} samples{trials}, {len(self.names)} channels, notes={self.notes})"


def readable(path: str | os.PathLike[str], *, or_folder: bool = False) -> Path:
    """The path of a file, after checking that it exists and that the `data` extra is installed."""
    if not all(map(importlib.util.find_spec, ("pandas", "openpyxl"))):
        raise ImportError('Reading files needs the data extra. In the checkout, run: pip install ".[data]"')
    file = Path(path).expanduser()
    if not (file.is_file() or (or_folder and file.is_dir())):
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
    trial: str | int | None = None,
    axes: Sequence[str] | None = None,
    layout: str | None = None,
    bin_width: float | None = None,
    time_unit: str | None = None,
    sample_rate: float | None = None,
) -> Series:
    """Read a multichannel recording, or count spike times in bins.

    The format is told from the content, and a single file may be packed with gzip, bzip2, xz or zip. Text,
    xlsx, NPY, NPZ, MAT up to v7 and stacks of images need the `data` extra. MAT v7.3, HDF5, NWB, Parquet,
    EDF, BDF, FIF, BrainVision and EEGLAB need `recordings`. A file may hold up to 1 GB and 50 million values.
    Nothing is unpickled.

    A table has a row for each sample. Its header, delimiter and decimal mark are detected. Columns of dates,
    times, row labels or counters are not channels, and nor are labels that are fixed within each trial. The
    samples are reversed if time runs backward. A long table, such as `time,neuron,dff`, is pivoted.

    Spikes may be a list of unit and time, a folder from Kilosort or phy, or the units of an NWB file. Silent
    units, and clusters that the sorter calls noise, are left out.

    Args:
        path: The file, or the folder of a spike sorter.
        transpose: Whether the file has a row for each channel.
        columns: The channels to keep, by name or by position from 0. It also keeps a column that would be
            left out. None takes all channels.
        variable: The array or the sheet, where the file has several, as in `"EEG.data"` or
            `"acquisition/lfp"`. `"units"` takes the spikes of an NWB file that also has a neural time series.
        transform: `"difference"` or `"log_return"`, within each trial. None keeps the values.
        missing: What to do about empty cells and text among the numbers: `"error"`, `"interpolate"` within
            each trial, `"drop"` their samples, or `"drop_channels"`.
        constant: What to do about constant channels: `"error"` or `"drop"`.
        header: The row of the names, from 1, or 0 if there is none. None detects it, which may fail if the
            names are arbitrary numbers.
        delimiter: A character, or `"comma"`, `"semicolon"`, `"tab"`, `"space"` or `"bar"`. None detects it.
        decimal: The decimal mark, `"point"` or `"comma"`. None detects it, and asks if all numbers are like
            `1,234`.
        encoding: The encoding of text, such as `"cp1251"`. None detects UTF-8, UTF-16 and UTF-32, and takes
            any other text as Windows-1252.
        trial: The column that tells trials apart, by name or by position from 0. Columns named like `trial`,
            `epoch` or `subject` do so in any case. `"none"` makes the recording one stretch, whatever
            its source: trials of samples are joined end to end, and spike times are taken as they stand.
        axes: What an array's axes are, as in `["channel", "sample", "trial"]`. None means trial, sample,
            channel, unless the format has its own order.
        layout: What a table's rows are: `"wide"` for a sample each, `"spikes"` for a spike each, or `"long"`
            for one channel at one time. None detects it.
        bin_width: The width of the bins for spikes, in seconds, or in the file's unit of time if that is not
            known. None takes a round width that gives a unit about one spike in ten bins.
        time_unit: The unit of the spike times: `"s"`, `"ms"`, `"us"` or `"min"`. None takes it from the file,
            as from a column named `time_s`. Times that are whole numbers are refused without a unit.
        sample_rate: The samples in a second, for spike times that count samples, in place of `time_unit`.

    Returns:
        The `values`, the channels' `names`, the `trials`, the `rate`, and `notes` on all that was chosen,
        skipped or changed.

    Raises:
        FileNotFoundError: If there is no such file.
        ImportError: If the format needs an extra that is not installed.
        ValueError: If the file is damaged, too large or ambiguous. The message names the option that settles
            it, and counts rows and columns from 1.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("eeg.csv").write_text("time (ms),Fz,Cz\\n0,1.5,0.2\\n4,0.7,0.9\\n8,-0.4,1.1\\n")
        >>> series = ht.read_series("eeg.csv")
        >>> series.names, tuple(series.values.shape), round(series.rate)
        (['Fz', 'Cz'], (3, 2), 250)
    """
    file = readable(path, or_folder=True)
    from hebbtorch.reading import cleaning, recordings, sources  # they import pandas

    binning = recordings.Binning.checked(bin_width, time_unit, sample_rate)
    layout = None if layout is None else _checks.choice("layout", layout, ("wide", "spikes", "long"))
    _checks.choice("missing", missing, ("error", "interpolate", "drop", "drop_channels"))
    _checks.choice("constant", constant, ("error", "drop"))
    if transform is not None:
        _checks.choice("transform", transform, ("difference", "log_return"))
    header = None if header is None else _checks.integer("header", header, minimum=0)
    if axes is not None and (
        transpose or sorted(axes) not in (["channel", "sample"], ["channel", "sample", "trial"])
    ):
        raise ValueError(
            f"axes={axes} is not an order of sample, channel and perhaps trial, or comes with transpose."
        )

    try:
        options = sources.Options(bool(transpose), variable, axes, header, delimiter, decimal, encoding)
        table, trial = recordings.load(file, options, layout, binning, trial)
        cleaning.choose_channels(table, [columns] if isinstance(columns, str) else columns, trial)
        cleaning.mend_gaps(table, missing)
        if transform is not None:
            cleaning.apply_transform(table, transform)
        if len(table.values) > 1:
            cleaning.mend_constants(table, constant)
        samples, channels = table.values.shape
        if samples < 2 or not channels:
            raise ValueError(
                f"It leaves {samples} samples of {channels} channels. Check it, or set transpose=."
            )
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error.__cause__
    if channels > samples:
        table.notes.append(
            f"It has more channels ({channels}) than samples. If the rows are channels, set transpose."
        )
    names = [name or f"channel {column - 1}" for name, column in zip(table.names, table.columns, strict=True)]
    values, lengths = torch.from_numpy(np.require(table.values, requirements=["C", "W"])), table.lengths
    if table.has_trial_axis and len(set(lengths)) == 1:
        values = values.view(len(lengths), -1, channels)
    trials = lengths if table.has_trial_axis or len(lengths) > 1 else None
    return Series(values, names, table.time_columns, table.notes, trials, table.rate)
