import h5py
import numpy as np
import pandas as pd
import pytest
import scipy

import hebbtorch as ht
from tests.command import call
from tests.helpers import close

RNG = np.random.default_rng(0)
PLACES = RNG.permutation(12)  # of each unit in a sequence that repeats about once a second
ONSETS = np.cumsum(RNG.uniform(0.8, 1.2, 60))
UNITS = np.tile(np.arange(12), 60 * 3)
TICKS = (30_000 * (ONSETS.repeat(36) + 0.03 * PLACES[UNITS] + RNG.normal(0, 0.02, len(UNITS)))).astype(int)
TIMES = TICKS / 30_000


def counts(width=0.02, start=None, stop=None):
    first = (
        TICKS.min() // round(30_000 * width) * round(30_000 * width)
        if start is None
        else round(30_000 * start)
    )
    edges = np.arange(
        first, TICKS.max() + 30_000 * width if stop is None else 30_000 * stop + 1, round(30_000 * width)
    )
    return np.stack([np.histogram(TICKS[unit == UNITS], edges - 0.5)[0] for unit in range(12)], -1)


def as_list(folder, names=("unit", "time (s)"), times=TIMES, **more):
    table = pd.DataFrame({names[0]: UNITS, names[1]: times, **more}).sort_values(names[1])
    table.to_csv(path := folder / "spikes.csv", index=False)
    return path


def as_sorter(folder, settings="n_channels_dat = 4\nsample_rate = 30000.\nraise SystemExit"):
    order = TICKS.argsort()
    np.save(folder / "spike_times.npy", TICKS[order, None].astype("uint64"))
    np.save(folder / "spike_clusters.npy", UNITS[order].astype("int32"))
    (folder / "params.py").write_text(settings)
    return folder


def as_nwb(folder, **more):
    with h5py.File(path := folder / "spikes.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["units/id"], file["units/spike_times_index"] = (
            np.arange(12),
            np.arange(1, 13, dtype="uint16") * 180,
        )
        file["units/spike_times"] = np.concatenate([np.sort(TIMES[unit == UNITS]) for unit in range(12)])
        file["units/waveform_mean"] = np.ones((12, 7))
        file["processing/behavior/position/data"] = RNG.normal(size=(50, 2))
        file["processing/behavior/position/timestamps"] = np.arange(50.0)
        for name, values in more.items():
            file[name] = values
    return path


@pytest.mark.parametrize("write", [as_list, as_sorter, as_nwb])
def test_a_planted_sequence_is_counted_and_comes_out_in_order(tmp_path, write):
    path = write(tmp_path)
    series = ht.read_series(path, bin_width=0.02)
    assert (series.names, series.rate) == ([str(unit) for unit in range(12)], 50)
    close(series.values, counts(), 0)
    chosen = ht.read_series(path)
    assert "in bins of 0.02 s. That width was chosen" in " ".join(chosen.notes)
    order = ht.lagged_spectrum(chosen.by_trial, "auto", surrogates=39, seed=0).order
    assert scipy.stats.spearmanr(PLACES[order], range(12)).statistic > 0.97


@pytest.mark.parametrize(
    ("names", "times", "options"),
    [
        (("Neuron ID", "spike_time_ms"), TICKS / 30, {}),
        (("cluster", "sample"), TICKS, {"sample_rate": 30_000}),
        (("Einheit", "Wann"), TICKS / 30, {"time_unit": "ms"}),
    ],
)
def test_the_unit_of_time_comes_from_the_name_or_from_the_user(tmp_path, names, times, options):
    close(ht.read_series(as_list(tmp_path, names, times), bin_width=0.02, **options).values, counts(), 0)


def test_an_unknown_unit_is_asked_for(tmp_path):
    np.savetxt(path := tmp_path / "bare.txt", np.c_[UNITS, TIMES][np.lexsort((TIMES, UNITS))])
    series = ht.read_series(path)
    assert (len(series.names), series.rate) == (12, None)
    assert "Set time_unit=" in series.notes[-1]
    assert ht.read_series(path, layout="wide").values.shape == (len(UNITS), 2)
    for unknown in (as_list(tmp_path, ("unit", "time"), TICKS), as_sorter(tmp_path, "")):
        with pytest.raises(ValueError, match="Set sample_rate="):
            ht.read_series(unknown)


def test_trials_of_a_list_and_of_nwb(tmp_path):
    windows = {"intervals/trials/start_time": [2.0, 10.0], "intervals/trials/stop_time": [4.0, 11.01]}
    series = ht.read_series(path := as_nwb(tmp_path, **windows), bin_width=0.02)
    assert series.trials == [100, 50]
    close(series.by_trial[1], counts(start=10, stop=11), 0)
    close(ht.read_series(path, bin_width=0.02, trial="none").values, counts(), 0)
    path = as_nwb(tmp_path, **{"intervals/trials/start_time": [2.0, 10.0]})
    with pytest.raises(ValueError, match=r"no stop time.*trial=none"):
        ht.read_series(path)
    close(ht.read_series(path, bin_width=0.02, trial="none").values, counts(), 0)
    path = as_list(tmp_path, trial=(TIMES // 10).astype(int))
    close(ht.read_series(path, bin_width=0.02, trial="none").values, counts(), 0)

    laps = np.arange(60).repeat(36)
    series = ht.read_series(
        as_list(tmp_path, times=TIMES - ONSETS[laps], trial=laps, amplitude=TIMES % 1), bin_width=0.05
    )
    assert [trial.sum() for trial in series.by_trial] == [36] * 60
    assert len(set(series.trials)) == 1
    assert "amplitude" in " ".join(series.notes)


@pytest.mark.parametrize(("before", "after"), [(0.05, 0.45), (0.2, 0.6)])
def test_a_sequence_that_runs_once_in_each_trial_comes_out_in_order(tmp_path, before, after):
    path = as_nwb(
        tmp_path,
        **{"intervals/trials/start_time": ONSETS - before, "intervals/trials/stop_time": ONSETS + after},
    )
    order = ht.lagged_spectrum(ht.read_series(path).by_trial, "auto", surrogates=39, seed=0).order
    assert scipy.stats.spearmanr(PLACES[order], range(12)).statistic > 0.97


def test_nwb_with_a_neural_series_too_keeps_to_that_unless_spikes_are_asked_for(tmp_path):
    path = as_nwb(
        tmp_path, **{"acquisition/lfp/data": RNG.normal(size=(9, 3)), "acquisition/lfp/timestamps": range(9)}
    )
    assert ht.read_series(path, variable="acquisition/lfp").values.shape == (9, 3)
    with pytest.raises(ValueError, match="For its spikes, set variable=units"):
        ht.read_series(path)
    assert (
        len(ht.read_series(path, variable="units").names)
        == len(ht.read_series(path, bin_width=1).names)
        == 12
    )


def test_noise_clusters_are_left_out_unless_named(tmp_path):
    (as_sorter(tmp_path) / "cluster_group.tsv").write_text("cluster_id\tgroup\n3\tnoise\n4\tgood\n")
    series = ht.read_series(tmp_path / "spike_times.npy")
    assert "3" not in series.names
    assert "Left out as noise" in series.notes[-1]
    assert ht.read_series(tmp_path, columns=["3", "4"]).names == ["3", "4"]


@pytest.mark.parametrize(
    ("stamp", "options", "words"),
    [
        (1.7e9, {}, "spike time of 1.7e\\+09"),
        (1.7e9, {"bin_width": 0.01}, "spike time of 1.7e\\+09"),
        (5.0, {"bin_width": 1e-9}, "Raise bin_width"),
        (5.0, {"bin_width": 1e3}, "fewer than two bins"),
        (np.nan, {}, "no finite number in row"),
        (5.0, {"time_unit": "s", "sample_rate": 1}, "one of them"),
        (5.0, {"layout": "wide", "bin_width": 1}, "are for spikes"),
    ],
)
def test_what_cannot_be_binned_is_refused(tmp_path, stamp, options, words):
    with pytest.raises(ValueError, match=words):
        ht.read_series(as_list(tmp_path, times=np.append(TIMES[:-1], stamp)), **options)


def test_the_command_reads_a_folder_and_notices_a_new_sorting(tmp_path, capsys):
    (folder := tmp_path / "sorted").mkdir()
    job = [
        "task=lagged",
        f"task.file={as_sorter(folder)}",
        "task.bin_width=0.05",
        "task.surrogates=19",
        "plots=false",
        "name=a",
    ]
    assert call(tmp_path, *job) is None
    assert ht.load_run(tmp_path / "outputs/a").metrics["rate"] == 20
    assert "in bins of 0.05 s" in capsys.readouterr().out
    np.save(folder / "spike_clusters.npy", UNITS)
    assert "contents of task.file" in call(tmp_path, *job)
