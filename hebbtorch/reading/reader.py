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
    """Channels in float64. `notes` lists all that was skipped, dropped or changed, `time_columns` included.

    `values` has an axis of trials if the file has. A table's trials lie end to end, with the lengths `trials`, so give
    `by_trial` to `lagged_spectrum`. `rate` is the samples in a second, if the file tells.
    """

    values: Float[Tensor, "*trial sample channel"]
    names: list[str]
    time_columns: list[str]
    notes: list[str]
    trials: list[int] | None = None
    rate: float | None = None

    @property
    def by_trial(self) -> list[Float[Tensor, "sample channel"]]:
        samples = self.values.flatten(0, -2)
        return list(samples.split(self.trials or len(samples)))

    def __repr__(self) -> str:
        trials = f" in {len(self.trials)} trials" if self.trials else ""
        return f"Series({self.values[..., 0].numel()} samples{trials}, {len(self.names)} channels, notes={self.notes})"


def readable(path: str | os.PathLike[str], *, or_folder: bool = False) -> Path:
    """The file, once it and the libraries that read it are known to be there."""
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
    """Read a recording with a row for each sample. The format is told from the content, which may be compressed.

    Spikes are counted in bins. They may be a list of unit and time, a folder from Kilosort or phy, or the units of an NWB file.

    Text, xlsx, NPY, NPZ and MAT up to v7 need the `data` extra. MAT v7.3, HDF5, NWB, Parquet, EDF, BDF, FIF, BrainVision
    and EEGLAB need `recordings`. The limit is 1 GB and 50 million values.

    Args:
        transpose: The rows are channels.
        columns: The channels to keep, by name or by position from 0.
        variable: The array or the sheet, where the file has several, as in "EEG.data" or "acquisition/lfp".
        transform: "difference" or "log_return".
        missing: For empty and text cells: "error", "interpolate", "drop" their samples, or "drop_channels".
        constant: For constant channels: "error" or "drop".
        header: The row of the names, from 1, or 0 for none. Like the options below, it is detected if None.
        delimiter: A character, or "comma", "semicolon", "tab", "space" or "bar".
        decimal: "point" or "comma".
        encoding: A name that Python knows, such as "cp1251".
        trial: The column that tells trials apart, if it is not named like "trial". With "none", all is one stretch.
        axes: What an array's axes are, as in ["channel", "sample", "trial"]. By default trial, sample, channel.
        layout: What a table's rows are: "wide" for a sample each, "spikes" for a spike each, or "long" for one channel
            at one time.
        bin_width: For spikes, in seconds. By default one is chosen, and `notes` says which.
        time_unit: That of the spike times, "s", "ms", "us" or "min", if the file does not say.
        sample_rate: In place of `time_unit`, for spike times that count samples: so many in a second.

    Returns:
        A `Series`, with the `values`, the channels' `names`, the `rate`, and `notes` on all that was chosen or left out.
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
    if table.boxed and len(set(lengths)) == 1:
        values = values.view(len(lengths), -1, channels)
    trials = lengths if table.boxed or len(lengths) > 1 else None
    return Series(values, names, table.time_columns, table.notes, trials, table.rate)
