"""From whatever holds a recording to a table with a row for each sample: samples, a long table, or spikes."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

from hebbtorch import _checks
from hebbtorch.reading import lists, nwb, sorter, sources
from hebbtorch.reading.axes import SECONDS_IN
from hebbtorch.reading.sorter_files import TIMES, sorter_folder
from hebbtorch.reading.spikes import Spikes, binned
from hebbtorch.reading.table import Table


class Binning(NamedTuple):
    """The width of a bin, and the seconds that a spike time counts, where the user gave them."""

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
    """The table, and the column of its trials if that is still to be used."""
    layout = layout or ("spikes" if any(binning) else None)
    found: Spikes | Table | None = _sorted_spikes(path, options, trial)
    if found is None:
        with sources.opened(path) as (file, name):
            found = _units(file, options, layout, trial) if name == "HDF5" else None
            found = found or lists.reshaped(sources.read_opened(file, name, options), layout, trial)
    if isinstance(found, Spikes):
        return binned(found, *binning), None
    if any(binning):
        raise ValueError(
            f"bin_width, time_unit and sample_rate are for spikes, and layout={layout} is not. Leave them out."
        )
    return found, trial


def _units(
    file: Path, options: sources.Options, layout: str | None, trial: str | int | None
) -> Spikes | Table | None:
    """Of an NWB file with spikes, unless it also has a neural time series and nothing says that the spikes are meant."""
    import h5py

    from hebbtorch.reading.hdf5 import Tree

    with h5py.File(file, "r") as opened:
        tree, wanted = Tree(opened, matlab=False), (options.variable or "").strip("/")
        if not nwb.has_units(tree.root) or wanted not in ("", "units", "units/spike_times"):
            return None
        if wanted or layout == "spikes" or not nwb.neural_series(tree.variables()):
            if trial not in (None, "none", "trials"):
                raise ValueError(
                    f"NWB's trials are those of its own table. Leave out trial={trial}, or set trial=none."
                )
            spikes = nwb.read_units(tree.root, in_trials=trial != "none")
            spikes.notes += sources.unused_options("a table of units", replace(options, variable=None))
            return spikes
    try:
        table = sources.read_opened(file, "HDF5", options)
    except ValueError as error:
        raise ValueError(f"{error} For its spikes, set variable=units.") from error
    table.notes.append("It also has spikes. To read those, set variable=units.")
    return table


def _sorted_spikes(path: Path, options: sources.Options, trial: str | int | None) -> Spikes | None:
    if folder := sorter_folder(path):
        if trial not in (None, "none"):
            raise ValueError(f"A sorter's folder has no trials. Leave out trial={trial}.")
        spikes = sorter.read_sorter(folder)
        spikes.notes += sources.unused_options("a sorter's folder", options)
        return spikes
    if path.is_dir():
        raise ValueError(
            f"It is a folder without a sorter's {TIMES}. Pass a file, or a folder from Kilosort or phy."
        )
    return None
