from unittest import mock

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.app.tasks import spectrum
from tests.command import QUICK, TINY, call, events, finish, start, summary
from tests.helpers import close, network


def test_recall_writes_the_whole_run_folder(tmp_path, capsys):
    assert call(tmp_path, *TINY, "network.neurons=4e2", "task.duration=0.3", "name=first") is None
    folder, printed = tmp_path / "outputs/first", capsys.readouterr().out
    stored, board = ht.load_run(folder), events(folder)
    net = network(400, 20, c=0, batch=2, dtype=torch.float32)
    close(stored.arrays["overlaps"], ht.simulate(net, net.patterns[:, 0], 0.3).overlaps, 1e-6)
    assert stored.metrics["right_edge_theory"] == pytest.approx(1.5 * 1.05**0.5)
    assert (stored.status, stored.config["network"]["neurons"], stored.environment["torch"]) == (
        "ok",
        400,
        torch.__version__,
    )
    assert "replay_period" in printed
    assert "outputs/first" in printed
    assert len(list(folder.glob("figures/*.p[nd][gf]"))) == 4
    close(
        [event.value for event in board.Scalars("overlaps/pattern_0")],
        stored.arrays["overlaps"][..., 0].mean(1),
        1e-6,
    )
    assert {"figures/overlaps", "figures/spectrum"} < set(board.Tags()["images"])
    tags = [tag for kind in ("images", "scalars", "histograms") for tag in board.Tags()[kind]]
    assert sorted({tag.partition("/")[0] for tag in tags})[:2] == ["1_progress", "2_pictures"]  # these unfold
    assert board.Histograms("eigenvalues/real")[0].histogram_value.num == 40
    assert b"rule.gamma" in board.PluginTagToContent("hparams")["_hparams_/session_start_info"]


def test_overlaps_are_on_the_disk_while_the_run_is_still_going(tmp_path, monkeypatch):
    seen, original = [], ht.peak_overlap
    monkeypatch.setattr(
        ht, "peak_overlap", lambda *args: seen.append(events(tmp_path / "outputs/a")) or original(*args)
    )
    call(tmp_path, *QUICK, "name=a")
    assert len(seen[0].Scalars("overlaps/peak")) == 11


@pytest.mark.parametrize(
    ("overrides", "expected", "figures"),
    [
        ("task=spectrum task.grid=20 network.alpha=0.5", {"voids": 1, "right_edge_theory": 1.5**1.5}, 4),
        ("task=spectrum rule.c=1 rule.gamma=0 network.alpha=0.25", {"right_edge_theory": 2.25}, 1),
        ("task=spectrum rule.gamma=0", {"right_edge_theory": 0, "fraction_inside": None}, 1),
        # The edge R solves αγ²/(R² − γ²) + g²/R² = 1, here with g² = αγ².
        ("task=spectrum network=dense network.keep=0.5 task.grid=20", {"right_edge_theory": 1.5389}, 4),
        (
            "task=spectrum network=dense network.keep=0.5 rule.c=1",
            {"right_edge_theory": None, "voids": None},
            1,
        ),
        (
            "rule=lag rule.lags=[1,-1] rule.weights=[1,-1] solver=rk4 task.duration=0.1",
            {"right_edge_theory": 0},
            2,
        ),
        ("rule.c=2 rule.gamma=0 solver=euler task.noise=0.01 task.duration=0.1", {"replay_period": None}, 2),
        (
            "task=lyapunov rule.gamma=0 task.duration=0.1 task.transient=0",
            {"max_exponent": -100, "kaplan_yorke_dimension": 0},
            3,
        ),
        ("task=fixed_points rule.gamma=0.3 task.guesses=3 task.duration=0", {"distinct": 1, "stable": 1}, 2),
    ],
)
def test_tasks_report_known_numbers_and_draw(tmp_path, overrides, expected, figures):
    assert call(tmp_path, *TINY, *overrides.split(), "name=a") is None
    metrics = summary(tmp_path / "outputs/a")["metrics"]
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, abs=1e-3)
    assert len(list(tmp_path.glob("outputs/a/figures/*.png"))) == figures


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("rule.gama=2", "Did you mean rule.gamma"),
        ("gamma=2", "Did you mean rule.gamma"),
        ("+typo=5", "typo is not a setting"),
        ("solver.dt=0.001", "solver=rk4"),
        ("task=recal", "Choose from:"),
        ("rule.gamma=1,2", "Add -m"),
        ("rule.gamma=(", "Cannot read"),
        ("rule.gamma=nan", "rule.gamma=nan"),
        ("network.neurons=-5", "network.neurons=-5"),
        ("network.neurons=2.5", "whole number"),
        ("network.alpha=0.0001", "network.alpha=0.0001 with network.neurons=200 stores no pattern"),
        ("rule=lag rule.lags=[1,2]", "rule.weights"),
        ("task.cue=10", "task.cue=10"),
        ("task.noise=0.1", "solver=euler"),
        ("task.stimulus_step=0.1", "Add task.stimulus_file"),
        ("task.stimulus_file=none.csv", "task.stimulus_file=none.csv: There is no file"),
        ("solver.max_steps=2", "used up solver.max_steps=2"),
        ("objective=speed", "Choose from: peak_overlap"),
        ("device=cuda:99", "device=cpu"),
        ("network.neurons=1e7", "GB"),
        ("name=../up", "outputs/"),
    ],
)
def test_bad_input_gets_one_short_message(tmp_path, capsys, overrides, words):
    message = call(tmp_path, *QUICK, *overrides.split())
    assert words in message
    assert "\n" not in message
    assert not capsys.readouterr().err


@pytest.mark.parametrize("on_gpu", [False, True])
def test_a_late_lack_of_memory_is_explained_and_logged(tmp_path, monkeypatch, on_gpu):
    failing = mock.Mock(side_effect=RuntimeError("CUDA error: out of memory\nSearch for it"))
    monkeypatch.setattr(
        spectrum, "computed_eigenvalues", failing if on_gpu else lambda *_, **__: torch.empty(2**50)
    )
    assert "Lower network.neurons" in call(tmp_path, *QUICK, "name=a")
    assert summary(tmp_path / "outputs/a")["status"] == "failed"
    assert "Traceback" in (tmp_path / "outputs/a/run.log").read_text()


def test_a_users_own_config_may_leave_out_defaults(tmp_path):
    (tmp_path / "mine/rule").mkdir(parents=True)
    (tmp_path / "mine/rule/fast.yaml").write_text("gamma: 0.5\ndepth: 3\n")
    assert call(tmp_path, "--config-dir", "mine", "rule=fast", *QUICK, "name=a") is None
    assert summary(tmp_path / "outputs/a")["config"]["rule"] == {
        "name": "deep",
        "c": 0,
        "gamma": 0.5,
        "depth": 3,
    }


def test_a_real_process_fails_without_a_traceback(tmp_path):
    assert finish(start(tmp_path, "rule.gama=2")) == (
        1,
        "Error: rule.gama is not a setting. Did you mean rule.gamma?\n",
    )


def test_seed_zero_is_a_seed(tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        call(tmp_path, *QUICK, f"name={name}", f"seed={seed}")
    a, b, c = (ht.load_run(tmp_path / "outputs" / name).arrays["overlaps"] for name in "abc")
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)
