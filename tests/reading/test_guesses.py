"""Ordinary files that a reader could take for something else."""

import struct
import zlib

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from PIL import Image

import hebbtorch as ht
from hebbtorch.reading import plain, sources
from hebbtorch.reading.stimuli import read_rows
from tests.helpers import close

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(40, 3)).round(3)


def written(folder, text, name="a.csv"):
    (path := folder / name).write_text(text)
    return path


def test_a_long_table_is_pivoted(tmp_path):
    rows = [(k // 20, k % 20 / 10, name, VALUES[k, j]) for j, name in enumerate("abc") for k in range(40)]
    table = pd.DataFrame(rows, columns=["trial", "time (s)", "neuron", "dff"])
    series = ht.read_series(written(tmp_path, table.to_csv()))
    assert (series.names, series.trials, round(series.rate)) == (["a", "b", "c"], [20, 20], 10)
    close(series.values, VALUES)
    with pytest.raises(ValueError, match="repeats a channel at one time"):
        ht.read_series(written(tmp_path, table.drop(columns="trial").to_csv()))


@pytest.mark.parametrize("source", ["array", "wide", "long, one clock", "long, a clock for each trial"])
def test_trial_none_gives_all_samples_as_one_stretch(tmp_path, source):
    trials, steps = (
        np.repeat([2, 1, 3, 4] if source == "long, one clock" else [1, 2, 3, 4], 10),
        np.arange(40),
    )
    times = steps % 10 if source == "long, a clock for each trial" else steps
    table = pd.DataFrame({"trial": trials, "time": times, **dict(zip("abc", VALUES.T, strict=True))})
    if source == "array":
        np.save(path := tmp_path / "a.npy", VALUES.reshape(4, 10, 3))
    else:
        table = table if source == "wide" else table.melt(["trial", "time"], var_name="neuron")
        path = written(tmp_path, table.to_csv(index=False))
    assert ht.read_series(path).trials == [10] * 4
    joined = ht.read_series(path, trial="none")
    assert (joined.trials, joined.values.shape) == (None, (40, 3))
    close(joined.values, VALUES)
    close(ht.read_series(path, trial="none", transform="difference").values, np.diff(VALUES, axis=0))


def test_what_is_fixed_within_trials_is_no_channel_and_a_subject_is_no_total(tmp_path):
    labels = {
        "subject": np.repeat(["s1", "s2", "SD", "Max"], 10),
        "group": "control",
        "sex": "f",
        "site": "north",
    }
    table = pd.DataFrame(
        labels | {"condition": np.repeat([1, 2, 2, 1], 10), "x": VALUES[:, 0], "y": VALUES[:, 1]}
    )
    series = ht.read_series(path := written(tmp_path, table.to_csv(index=False)))
    assert (series.names, series.trials) == (["x", "y"], [10] * 4)
    assert "'condition'). To keep any, set columns=." in series.notes[-1]
    assert ht.read_series(path, columns=["condition", "x"]).values.shape == (40, 2)
    assert ht.read_series(path, columns=["x", "y"], trial="none").trials is None


@pytest.mark.parametrize(("last", "count"), [("Max,1,-1", 4), ("Total,9,12", 3), ("mean,3,4", 3)])
def test_a_last_row_is_a_summary_only_if_its_numbers_are(tmp_path, last, count):
    assert (
        len(ht.read_patterns(written(tmp_path, f"name,a,b\nAnn,1,2\nBo,3,4\nCy,5,6\n{last}\n")).values)
        == count
    )


def test_patterns_with_labels_truth_values_and_several_arrays(tmp_path):
    bits = VALUES[:5] > 0
    labelled = written(
        tmp_path, pd.DataFrame(bits, columns=["p", "q", "r"]).assign(label=range(5)).to_csv(index=False)
    )
    close(ht.read_patterns(labelled).values, bits * 1.0)
    assert ht.read_patterns(labelled, columns=["p", "label"]).values[:, 1].tolist() == [0, 1, 2, 3, 4]
    np.savez(path := tmp_path / "a.npz", train=VALUES.reshape(5, 1, 8, 3), test=VALUES)
    assert ht.read_patterns(path, variable="train").shape == (8, 3)


@pytest.mark.parametrize(
    "names",
    [
        ["t_0.0", "t_0.25", "t_0.5", "t_10"],
        ["z_-2", "z_-1.5", "z_0", "z_1"],
        ["s1.1", "s1.2", "s1.9", "s1.10"],
        ["f-1", "f-2", "f-10", "f-11"],
    ],
)
def test_frames_come_in_the_order_of_their_numbers_without_a_cameras_preview(tmp_path, names):
    for k, name in enumerate(names):
        photo = Image.fromarray(np.kron(255 * np.eye(4, dtype="uint8")[k : k + 1], np.ones((8, 8), "uint8")))
        photo.save(tmp_path / f"{name}.jpg", "MPO", save_all=True, append_images=[photo.resize((4, 2))])
    assert (ht.read_patterns(tmp_path).values.argmax(1) // 8).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((4, 2, 5, 6), "uint16", {"imagej": True, "metadata": {"axes": "TCYX"}}),
        ((4, 2, 5, 6), "uint16", {"ome": True, "metadata": {"axes": "TCYX"}}),
        ((4, 1, 5, 6), "float64", {"photometric": "minisblack"}),
        ((4, 1, 5, 6, 3), "uint16", {"photometric": "rgb"}),
    ],
)
def test_a_tiff_stack_keeps_its_frames_and_its_depth(tmp_path, shape, dtype, options):
    stack = RNG.integers(0, 1000, shape).astype(dtype)
    tifffile.imwrite(path := tmp_path / "a.tif", stack, **options)
    frames = stack.reshape(4, shape[1], 30, -1).mean((1, 3))
    scaled = (frames - frames.min()) / np.ptp(frames)
    close(ht.read_patterns(path, threshold=None).values, 2 * scaled - 1, 1e-5)
    close(ht.read_series(path).values, scaled, 1e-5)


def test_a_png_of_16_bit_colour_says_what_was_lost(tmp_path):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    pixels = zlib.compress(b"\0" + np.repeat([0, 900], 3).astype(">u2").tobytes())
    parts = (
        chunk(b"IHDR", struct.pack(">IIBBBBB", 2, 1, 16, 2, 0, 0, 0))
        + chunk(b"IDAT", pixels)
        + chunk(b"IEND", b"")
    )
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + parts)
    assert "top 8 bits" in ht.read_patterns(tmp_path / "a.png").notes[0]


@pytest.mark.parametrize(
    ("text", "neurons", "values", "times"),
    [
        ("time,n_0,n_1\n0,0,0\n0.1,1,0\n0.2,1,1\n", 2, [[0, 0], [1, 0], [1, 1]], [0, 0.1, 0.2]),
        ("time_ms,input\n0,0\n100,1\n", 9, [[0], [1]], [0, 0.1]),
        (",t (s),s\n0,0,5\n1,2,6\n", 9, [[5], [6]], [0, 2]),
        ("input\n0,5\n1,5\n", 9, [[0.5], [1.5]], None),
        ("1\n0,5\n", 9, [[1], [0.5]], None),
        ("0,5\n1,5\n", 2, [[0, 5], [1, 5]], None),
        ("0,5\n1,5\n2,5\n3,5\n", 9, "decimal comma", None),
        ("step,ramp,c\n0,0,1\n1,1,1\n2,2,1\n", 9, "2 columns of input", None),
        ("onset\tduration\n0.1\t0.02\n0.3\t0.02\n", 9, "table of events", None),
    ],
)
def test_a_stimulus_is_the_input_as_meant_or_the_cause(tmp_path, text, neurons, values, times):
    if isinstance(values, str):
        with pytest.raises(ValueError, match=values):
            read_rows(written(tmp_path, text), neurons)
        return
    found = read_rows(written(tmp_path, text), neurons)
    assert found.values.tolist() == values
    assert times == (None if found.times is None else found.times.tolist())


def test_a_vector_is_one_input_for_all(tmp_path):
    np.save(tmp_path / "a.npy", VALUES[:, 0])
    close(read_rows(tmp_path / "a.npy", 9).values, VALUES[:, :1])


def test_nwb_follows_its_links_and_converts_each_channel(tmp_path):
    with h5py.File(path := tmp_path / "a.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["general/clock"], file["lfp/timestamps"] = np.arange(40) / 20, h5py.SoftLink("/general/clock")
        file["lfp/data"], file["lfp/channel_conversion"] = VALUES, [1, 10, 100]
        file["lfp/data"].attrs.update(conversion=2.0, offset=1.0)
    series = ht.read_series(path)
    close(series.values, 2 * VALUES * [1, 10, 100] + 1)
    assert series.rate == pytest.approx(20)


def test_fif_and_the_gaps_of_a_discontinuous_edf(tmp_path):
    info = mne.create_info(["Fz", "Cz", "Pz"], 100.0, "eeg")
    mne.io.RawArray(VALUES.T, info, verbose="error").save(tmp_path / "a_raw.fif", verbose="error")
    mne.EpochsArray(VALUES.reshape(2, 20, 3).mT, info, verbose="error").save(
        tmp_path / "a-epo.fif", verbose="error"
    )
    close(ht.read_series(tmp_path / "a_raw.fif").values, VALUES, 1e-6)
    close(ht.read_series(tmp_path / "a-epo.fif").values, VALUES.reshape(2, 20, 3), 1e-6)

    widths = [8, 80, 80, 8, 8, 8, 44, 8, 8, 4, *np.repeat([16, 80, 8, 8, 8, 8, 8, 80, 8, 32], 2)]
    fields = [
        "0",
        "X",
        "X",
        "01.01.20",
        "00.00.00",
        "768",
        "EDF+D",
        "3",
        "1",
        "2",
        "C3",
        "EDF Annotations",
        "",
        "",
        "uV",
        "",
        "-1",
        "-1",
        "1",
        "1",
        "-99",
        "-99",
        "99",
        "99",
        "",
        "",
        "10",
        "8",
        "",
        "",
    ]
    records = [
        np.arange(10, dtype="<i2").tobytes() + f"+{onset}\x14\x14".encode().ljust(16, b"\0")
        for onset in (0, 1, 60)
    ]
    (tmp_path / "a.edf").write_bytes("".join(map(str.ljust, fields, widths)).encode() + b"".join(records))
    assert ht.read_series(tmp_path / "a.edf").trials == [20, 10]
    joined = ht.read_series(tmp_path / "a.edf", trial="none")
    assert (joined.trials, joined.values.shape) == (None, (30, 1))


@pytest.mark.parametrize(
    ("options", "spoil", "is_plain"),
    [
        ({}, "", True),
        ({"sep": ";", "decimal": ","}, "", True),
        ({"sep": " ", "header": False}, "", True),
        ({"quoting": 1, "lineterminator": "\r\n"}, "", True),
        ({}, "Total,1,1\n", False),
        ({}, "\n1,2,3\n", False),
        ({"sep": ";", "decimal": ","}, "1.234,5;1;1\n", False),
    ],
)
def test_the_quick_parser_gives_what_the_careful_one_does(tmp_path, monkeypatch, options, spoil, is_plain):
    path = written(
        tmp_path,
        "# A title\n" + pd.DataFrame(VALUES, columns=[*"abc"]).to_csv(index=False, **options) + spoil,
    )
    assert (sources.read_plain(path, "text", sources.Options()) is not None) == is_plain
    quick = ht.read_series(path)
    monkeypatch.setattr(plain, "_HEAD", 1000)
    careful = ht.read_series(path)
    assert (quick.values.tolist(), quick.names, quick.notes) == (
        careful.values.tolist(),
        careful.names,
        careful.notes,
    )


def test_a_large_matrix_of_weights_and_one_endless_line(tmp_path):
    np.savetxt(path := tmp_path / "a.csv", weights := RNG.normal(size=(40, 40)), delimiter=",")
    close(ht.read_weights(path, dtype=torch.float64).values, weights, 0)
    with pytest.raises(ValueError, match="Row 1, column 1 holds 'n/a'"):
        ht.read_weights(written(tmp_path, "n/a,0.5,0.1\n1.5,2.5,0.2\n0.3,0.4,0.6\n"))
    with pytest.raises(ValueError, match="runs on for megabytes"):
        ht.read_series(written(tmp_path, "1.5," * 10**6))
