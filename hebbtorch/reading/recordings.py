"""Turn any source of a recording into a table with a row for each sample.

A source holds samples (`Table`), a row for each channel at each time (`LongTable`), or `Spikes`. Each is
read with whatever trials it has, and its method `without_trials` then serves trial="none".
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

from hebbtorch import _checks
from hebbtorch.reading import lists, nwb, sorter, sources
from hebbtorch.reading.axes import SECONDS_IN
from hebbtorch.reading.lists import LongTable
from hebbtorch.reading.sorter_files import TIMES, sorter_folder
from hebbtorch.reading.spikes import Spikes, binned
from hebbtorch.reading.table import Table

Content: TypeAlias = Table | LongTable | Spikes


class Binning(NamedTuple):
    """The width of a bin, and the seconds in one unit of the spike times. Each is None unless it was given."""

    width: float | None
    tick: float | None

    @classmethod
    def checked(cls, bin_width: float | None, time_unit: str | None, sample_rate: float | None) -> Self:
        if time_unit is not None and sample_rate is not None:
            raise ValueError(
                "time_unit and sample_rate both give the unit of the spike times. Pass one of them."
            )
        tick = None if time_unit is None else SECONDS_IN[_checks.choice("time_unit", time_unit, SECONDS_IN)]
        tick = tick if sample_rate is None else 1 / _checks.positive("sample_rate", sample_rate)
        return cls(None if bin_width is None else _checks.positive("bin_width", bin_width), tick)


def load(
    path: Path, options: sources.Options, layout: str | None, binning: Binning, trial: str | int | None
) -> tuple[Table, str | int | None]:
    """The table of samples, and the column by which it is still to be split into trials, if one was named."""
    layout = layout or ("spikes" if any(binning) else None)
    column = None if trial == "none" else trial
    found = _read(path, options, layout, column)
    if trial == "none":
        found = found.without_trials()
    if isinstance(found, Spikes):
        return binned(found, *binning), None
    if any(binning):
        raise ValueError(
            f"bin_width, time_unit and sample_rate are for spikes, and layout={layout} is not. Leave them out."
        )
    return found.pivoted() if isinstance(found, LongTable) else found, column


def _read(path: Path, options: sources.Options, layout: str | None, trial: str | int | None) -> Content:
    if folder := sorter_folder(path):
        if trial is not None:
            raise ValueError(f"A sorter's folder has no trials. Leave out trial={trial}.")
        spikes = sorter.read_sorter(folder)
        spikes.notes += sources.unused_options("a sorter's folder", options)
        return spikes
    if path.is_dir():
        raise ValueError(
            f"It is a folder without a sorter's {TIMES}. Pass a file, or a folder from Kilosort or phy."
        )
    with sources.opened(path) as (file, name):
        if name == "HDF5":
            return _read_hdf5(file, options, layout, trial)
        return lists.interpret(sources.read_opened(file, name, options), layout, trial)


def _read_hdf5(file: Path, options: sources.Options, layout: str | None, trial: str | int | None) -> Content:
    """Read HDF5. Of an NWB file with spikes and a neural time series, the spikes must be asked for."""
    wanted = (options.variable or "").strip("/")
    with sources.hdf5_tree(file, matlab=False) as tree:
        if not nwb.has_units(tree.root) or wanted not in ("", "units", "units/spike_times"):
            return lists.interpret(sources.read_variable(tree.variables(), "HDF5", options), layout, trial)
        if not wanted and layout != "spikes" and nwb.neural_series(found := tree.variables()):
            try:
                table = sources.read_variable(found, "HDF5", options)
            except ValueError as error:
                raise ValueError(f"{error} For its spikes, set variable=units.") from error
            table.notes.append("It also has spikes. To read those, set variable=units.")
            return table
        if trial not in (None, "trials"):
            raise ValueError(
                f"NWB's trials are those of its own table. Leave out trial={trial}, or set trial=none."
            )
        spikes = nwb.read_units(tree.root)
    spikes.notes += sources.unused_options("a table of units", replace(options, variable=None))
    return spikes
