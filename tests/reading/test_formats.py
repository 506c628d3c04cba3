import functools
import gzip
import importlib.util
import pickle
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import hebbtorch as ht
from hebbtorch.reading import limits
from tests.helpers import close
from tests.reading import writers
from tests.reading.writers import COUNTS, NAMES, RATE

VOLTS = COUNTS * 1e-6
FRAME = pd.DataFrame(VOLTS, columns=NAMES, index=pd.Index(np.arange(40) / RATE, name="time (s)"))
POSITIONS = np.arange(9.0).reshape(3, 3) ** 2
MATS = [functools.partial(scipy.io.savemat, do_compression=True), writers.mat_73]


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("day/signals", data=VOLTS, compression="gzip").attrs["fs"] = RATE


WRITERS = {
    **dict.fromkeys(("a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.csv.zip"), FRAME.to_csv),
    "a.xlsx": FRAME.to_excel,
    "a.parquet": FRAME.reset_index().to_parquet,
    "durations.parquet": FRAME.set_index(pd.to_timedelta(FRAME.index, "s")).to_parquet,
    "a.npz": lambda path: np.savez_compressed(path, x=VOLTS, rate=RATE),
    "a.mat": lambda path: scipy.io.savemat(path, {"x": VOLTS, "Fs": RATE}),
    "v73.mat": lambda path: writers.mat_73(path, {"x": VOLTS, "Fs": RATE}),
    "a.h5": hdf5,
    "a.nwb": writers.nwb,
    "a.edf": writers.edf,
    "a.bdf": functools.partial(writers.edf, width=3),
    "a.vhdr": writers.brainvision,
    "a.set": writers.eeglab,
    "two files.set": functools.partial(writers.eeglab, samples="samples.fdt"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_numbers_and_the_rate_whatever_the_suffix(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    for _ in range(1 if path.suffix == ".set" else 2):  # only its suffix tells EEGLAB from any other MAT
        series = ht.read_series(path)
        close(series.values, VOLTS, 1e-9)
        assert series.rate == pytest.approx(RATE)
        assert series.names == NAMES or name.endswith((".npz", ".mat", ".h5", ".nwb"))
        path = path.rename(tmp_path / "misnamed.csv")


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_was_cut_short_gets_a_message(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=name):
        ht.read_series(path)


@pytest.mark.parametrize(
    ("name", "words"), [("a.nwb", "NWB"), ("a.edf", "EDF"), ("a.parquet", "Parquet"), ("v73.mat", "v7.3")]
)
def test_without_the_extra_the_message_names_the_format_and_the_command(tmp_path, monkeypatch, name, words):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(importlib.util, "find_spec", lambda module: module in ("pandas", "openpyxl"))
    with pytest.raises(ImportError, match=rf"{words}.*pip install .*recordings"):
        ht.read_series(tmp_path / name)


@pytest.mark.parametrize("save", MATS)
def test_structs_sparse_arrays_and_cells_of_trials_open(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {"spikes": scipy.sparse.csc_array(VOLTS * (VOLTS > 0))})
    close(ht.read_series(path).values, VOLTS.clip(0), 0)
    save(path, {"EEG": {"data": VOLTS.T, "nbchan": 3, "srate": RATE}, "positions": POSITIONS})
    series = ht.read_series(path)
    close(series.values, VOLTS, 0)
    assert series.notes[0].startswith("Read EEG.data, and left out positions")
    fieldtrip = {
        "trial": writers.cells(VOLTS[:15].T, VOLTS[15:].T),
        "label": writers.cells(*NAMES),
        "fsample": RATE,
    }
    save(path, {"data": fieldtrip})
    series = ht.read_series(path)
    close(series.by_trial[1], VOLTS[15:], 0)
    assert (series.names, series.trials, series.rate) == (NAMES, [15, 25], RATE)


@pytest.mark.parametrize("save", MATS)
@pytest.mark.parametrize(("recording", "name"), [({"lfp": VOLTS}, "x.lfp"), (VOLTS.reshape(2, 20, 3), "x")])
def test_a_table_beside_the_recording_raises_a_question(tmp_path, save, recording, name):
    save(tmp_path / "a.mat", {"x": recording, "positions": POSITIONS})
    with pytest.raises(ValueError, match=f"variable= to one of: .*{name}"):
        ht.read_series(tmp_path / "a.mat")
    close(ht.read_series(tmp_path / "a.mat", variable="x").values.reshape(-1, 3), VOLTS, 0)


def test_a_matlab_object_beside_the_recording_is_left_out_with_a_note(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": VOLTS})
    writers.append_matlab_string(tmp_path / "a.mat")
    series = ht.read_series(tmp_path / "a.mat")
    close(series.values, VOLTS, 0)
    assert "left out" in series.notes[0]


def test_an_array_of_trials_keeps_its_axis_in_any_order(tmp_path):
    trials = VOLTS.reshape(4, 10, 3)
    np.save(tmp_path / "a.npy", trials)
    close(ht.read_series(tmp_path / "a.npy").values, trials, 0)
    np.save(tmp_path / "a.npy", trials.T)
    series = ht.read_series(tmp_path / "a.npy", axes=["channel", "sample", "trial"])
    close(series.values, trials, 0)
    assert "4 trials of 3 channels" in series.notes[0]


def test_channels_as_rows_get_the_hint_on_reading(tmp_path):
    np.save(tmp_path / "a.npy", VOLTS.T)
    assert "transpose" in ht.read_series(tmp_path / "a.npy").notes[-1]


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}], [{}, {}]]), allow_pickle=True)
    (tmp_path / "a.csv").write_bytes(pickle.dumps(FRAME))
    FRAME.to_pickle(tmp_path / "a.pkl.gz")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="never loaded"):
            ht.read_series(path)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_never_leads_to_another_file(tmp_path, kind):
    hdf5(tmp_path / "other.h5")
    VOLTS.tofile(tmp_path / "other.raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "link":
            file["x"] = h5py.ExternalLink("other.h5", "day/signals")
        elif kind == "storage":
            file.create_dataset("x", VOLTS.shape, float, external=[(tmp_path / "other.raw", 0, VOLTS.nbytes)])
        else:
            layout = h5py.VirtualLayout(VOLTS.shape, float)
            layout[:] = h5py.VirtualSource("other.h5", "day/signals", VOLTS.shape)
            file.create_virtual_dataset("x", layout)
        file["y"] = h5py.SoftLink("/x")
        close(file["y"][()], VOLTS, 0)
    for variable in (None, "x", "y"):
        with pytest.raises(ValueError, match="2-d array"):
            ht.read_series(tmp_path / "a.h5", variable=variable)


@pytest.mark.parametrize(
    ("name", "write", "samples"),
    [("a.vhdr", writers.brainvision, "../a.eeg"), ("a.set", writers.eeglab, "../a.fdt")],
)
def test_companions_must_lie_beside_their_header(tmp_path, name, write, samples):
    (tmp_path / "inner").mkdir()
    write(tmp_path / "inner" / name, samples)
    with pytest.raises(ValueError, match="beside it"):
        ht.read_series(tmp_path / "inner" / name)


def test_declared_sizes_are_checked_before_loading(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))
    for number, save in enumerate(MATS):
        save(tmp_path / f"{number}.mat", {"x": scipy.sparse.csc_array((10**8, 1000))})
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="over the limit"):
            ht.read_series(path)


def test_the_limit_holds_after_decompression(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 10**5)
    zeros = np.zeros((10**5, 2))
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"0,0\n" * 10**5))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0,0\n" * 10**5)
    np.savez_compressed(tmp_path / "a.npz", x=zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"x": {"inner": zeros}}, do_compression=True)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=zeros, compression="gzip")
    pd.DataFrame(zeros, columns=["a", "b"]).to_parquet(tmp_path / "a.parquet", use_dictionary=False)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < limits.MAX_BYTES
        with pytest.raises(ValueError, match="over the limit"):
            ht.read_series(path)
