"""Results outlive their pictures and logs, and a sweep outlives its jobs."""

import math
import os
import signal
import time
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from submitit.core.utils import UncompletedJobError
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app import board, job, main
from hebbtorch.app.launching import Supervisor
from tests.app.test_sweeps import SWEEP, table
from tests.command import QUICK, TINY, call, events, finish, start, summary

SHORT = [*TINY, "task.duration=0.05", "name=a"]


def test_exponents_that_are_all_equal_get_their_histogram(tmp_path):
    words = ["task=lyapunov", "rule.gamma=0", "dtype=float64", "solver=euler", "task.transient=0"]
    assert call(tmp_path, *QUICK, *words, "name=a") is None
    assert summary(tmp_path / "outputs/a")["warnings"] == []
    assert sum(events(tmp_path / "outputs/a").Histograms("exponents")[0].histogram_value.bucket) == 400


@pytest.mark.parametrize(
    ("broken", "name", "words"),
    [
        (plots, "overlaps", SHORT),
        (plots, "curves", ["experiment=noisy_cues", "network.neurons=3000", *SHORT[2:]]),
        (board, "_binned", SHORT),
        (board, "_checksummed", SHORT),
    ],
)
def test_a_failing_picture_or_log_costs_only_a_warning(tmp_path, monkeypatch, broken, name, words):
    monkeypatch.setattr(broken, name, mock.Mock(side_effect=OSError("no way")))
    assert call(tmp_path, *words) is None
    stored = summary(tmp_path / "outputs/a")
    assert (stored["status"], stored["remarks"]) == ("ok", [])
    assert [message for message in stored["warnings"] if "failed: OSError: no way" in message]
    assert ht.load_run(tmp_path / "outputs/a").arrays
    assert (tmp_path / "outputs/a/figures/spectrum.png").exists() == (words is SHORT)


def test_a_stop_while_drawing_keeps_the_results_and_says_what_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(plots, "overlaps", mock.Mock(side_effect=KeyboardInterrupt))
    assert call(tmp_path, *SHORT) == 130
    assert ht.load_run(tmp_path / "outputs/a").metrics["peak_overlap"] > 0
    assert call(tmp_path, *SHORT) is None
    assert "before all its pictures" in capsys.readouterr().out


def test_a_live_tensorboard_follows_a_second_try_and_forgets_the_first(tmp_path):
    with mock.patch.object(ht, "peak_overlap", side_effect=KeyboardInterrupt):
        call(tmp_path, *QUICK, "name=a", "task.duration=0.2")
    live = EventAccumulator(str(tmp_path / "outputs/a")).Reload()
    assert len(live.Tensors("overlaps/peak")) == 41
    assert call(tmp_path, *QUICK, "name=a") is None
    assert [event.step for event in live.Reload().Tensors("overlaps/peak")] == list(range(11))
    assert live.Tensors("metrics/peak_overlap")


def test_a_name_is_text(tmp_path):
    names = ["2024_01_05", "1.1", "1.10", "1e3", "true", "007"]
    for name in names:
        assert call(tmp_path, *QUICK, f"name={name}") is None
        assert summary(tmp_path / "outputs" / name)["config"]["name"] == name
    assert sorted(os.listdir(tmp_path / "outputs")) == sorted(names)


def test_a_job_returns_its_objective_also_when_it_was_already_finished(tmp_path, monkeypatch):
    returned = []
    monkeypatch.setattr(main, "run_job", lambda config: returned.append(job.run_job(config)))
    for objective in ("null", "right_edge_theory", "[right_edge_theory,replay_period]"):
        assert call(tmp_path, *QUICK, "rule.gamma=0", "name=a", f"objective={objective}") is None
    assert returned[:2] == [None, 0]
    assert returned[2][0] == 0
    assert math.isnan(returned[2][1])


def test_a_failure_in_one_batch_does_not_stop_the_later_ones(tmp_path):
    message = call(tmp_path, *SWEEP, "hydra.sweeper.max_batch_size=2", "task.cue=99,0,1,98,2")
    assert [row["status"] for row in table(tmp_path)] == ["ok", "ok", "ok", "failed", "failed"]
    assert [line.count("is not among") for line in message.splitlines()] == [0, 1, 1]


def test_jobs_that_a_broken_launcher_never_ran_are_listed(tmp_path):
    with mock.patch("hydra._internal.core_plugins.basic_launcher.run_job", side_effect=RuntimeError("gone")):
        message = call(tmp_path, *SWEEP, "seed=0,1,2", "hydra.sweeper.max_batch_size=2")
    assert message.count("It never ran") == 3
    assert [row["status"] for row in table(tmp_path)] == ["not started"] * 3


def test_a_killed_submitit_job_leaves_the_others_their_true_state(tmp_path):
    prelude = "import submitit; submitit.Job._results_timeout_s = 0"
    process = start(tmp_path, *SWEEP, "hydra/launcher=submitit_local", "task.duration=900,3", prelude=prelude)
    while not (started := list(tmp_path.glob("outputs/s/*=900*/events*"))) and process.poll() is None:
        time.sleep(0.01)
    os.kill(int(started[0].name.split(".")[4]), signal.SIGKILL)
    code, printed = finish(process)
    assert (code, sorted(row["status"] for row in table(tmp_path))) == (1, ["interrupted", "ok"])
    assert [
        line for line in printed.partition("These jobs failed:")[2].splitlines() if "task.duration=3" in line
    ] == []
    assert "It was killed" in printed


def test_a_time_out_names_its_setting(tmp_path, monkeypatch):
    timed_out = UncompletedJobError("Job not requeued because: timed-out too many times.")
    monkeypatch.setattr(board, "_checksummed", mock.Mock(side_effect=[b""] * 4 + [timed_out]))
    assert "hydra.launcher.timeout_min" in call(tmp_path, *SWEEP)
    supervisor = Supervisor()
    supervisor.hydra = SimpleNamespace(launcher=SimpleNamespace(_target_="SlurmLauncher"))
    for state, setting in (("TIMEOUT", "timeout_min"), ("OUT_OF_MEMORY", "mem_gb")):
        assert setting in supervisor._why_lost(None, f"has not produced any output (state: {state})", 1)


@pytest.mark.parametrize(
    ("content", "words", "times"),
    [
        ("0\n1\n2\n3\n4\n5\n", ["task.stimulus_step=0.007"], 0.007),
        ("drive\n0\n1\n2\n3\n4\n5\n", [], 0.01),
        (
            "time (s),drive\n0,0\n.001,1\n.002,2\n.02,3\n.03,4\n.04,5\n",
            [],
            [0, 0.001, 0.002, 0.02, 0.03, 0.04],
        ),
        (",drive\n0,0\n1,1\n2,2\n3,3\n4,4\n5,5\n", ["task.stimulus_interpolation=linear"], 0.01),
    ],
)
def test_a_stimulus_file_drives_the_networks(tmp_path, content, words, times):
    (tmp_path / "rows.csv").write_text(content)
    assert call(tmp_path, *QUICK, "task.stimulus_file=rows.csv", "task.cue=null", "name=a", *words) is None
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 200, 0.05, batch=2, seed=0)
    stimulus = ht.Stimulus(range(6), times, "linear" if "linear" in str(words) else "hold")
    expected = ht.simulate(net, np.zeros(200), 0.05, input=stimulus).final
    np.testing.assert_allclose(ht.load_run(tmp_path / "outputs/a").arrays["final"], expected, atol=1e-6)


def test_a_stimulus_for_each_neuron_reaches_the_exponents_and_counts_as_config(tmp_path):
    words = [*QUICK, "task=lyapunov", "task.transient=0.1", "task.stimulus_file=rows.npy", "name=a"]
    np.save(tmp_path / "rows.npy", np.full((3, 200), 50))
    assert call(tmp_path, *words) is None
    assert summary(tmp_path / "outputs/a")["metrics"]["max_exponent"] == pytest.approx(-100, abs=0.1)
    np.save(tmp_path / "rows.npy", np.full((3, 200), 51))
    assert "the contents of task.stimulus_file" in call(tmp_path, *words)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2\n5,4\n", "2 columns of input, but the network has 200"),
        ("a\n1\nnan\n2\n", "no finite number in row 3"),
        ("t,a\n0,1\n2,1\n1,1\n", "times does not rise"),
    ],
)
def test_a_bad_stimulus_file_is_named(tmp_path, content, words):
    (tmp_path / "rows.csv").write_text(content)
    message = call(tmp_path, *QUICK, "task.stimulus_file=rows.csv")
    assert message.startswith("Error: task.stimulus_file=rows.csv: ")
    assert words in message
