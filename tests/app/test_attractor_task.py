from pathlib import Path

import numpy as np
import pytest
import torch

import hebbtorch as ht
from tests.command import QUICK, TINY, call
from tests.helpers import close


def test_a_sweep_draws_a_phase_diagram_of_the_shares(tmp_path, monkeypatch):
    drawn, draw = {}, ht.plots.phase_diagram
    monkeypatch.setattr(
        ht.plots,
        "phase_diagram",
        lambda x, y, shares, **rest: draw(
            x, y, drawn.setdefault("shares", shares), **drawn.setdefault("rest", rest)
        ),
    )
    monkeypatch.setattr("hebbtorch.app.tasks.attractor.HEADLINE", ("rest_fraction",))
    sweep = "-m task=attractor name=a rule.c=0,3 rule.gamma=0.1,0.3 task.max_duration=2 hydra.job.chdir=false"
    assert call(tmp_path, *sweep.split(), *[each for each in TINY if "plots" not in each]) is None
    assert drawn["shares"]["rest"].tolist() == [[1, 0], [1, 0]]
    assert drawn["shares"]["fixed point"].tolist() == [[0, 1], [0, 1]]
    places, gamma, _ = drawn["rest"]["line"]
    close(torch.tensor([gamma[0], gamma[-1], places[-1]]), [1.05**-0.5, 0, 3], 1e-6)
    assert (tmp_path / "outputs/a/figures/phase_diagram.png").exists()


@pytest.mark.parametrize(
    ("setting", "words"), [("solver=euler", "steps of its own"), ("network=deferred", "all of J")]
)
def test_what_the_task_cannot_follow_is_refused(tmp_path, setting, words):
    assert words in call(tmp_path, "task=attractor", setting)


def test_recall_says_that_networks_have_stopped_and_prints_units_and_spreads(tmp_path, capsys):
    assert call(tmp_path, "network.neurons=1000", "network.batch=4", "plots=false", "name=a") is None
    stored, printed = ht.load_run(tmp_path / "outputs/a"), capsys.readouterr().out
    assert stored.metrics["moving_fraction"] == 0
    assert (
        "All 4 networks have stopped moving by 1.5 s. replay_period is the pace of the first lap" in printed
    )
    spread = stored.metrics["peak_overlap_spread"]
    assert spread == pytest.approx(np.std(stored.arrays["peak_overlap"], ddof=1))
    lines = {line.split()[0]: line.split()[1:] for line in printed.splitlines()}
    assert (lines["peak_overlap"][-1], lines["replay_period"][1]) == (f"{spread:.2g}", "s")


@pytest.mark.parametrize(
    "settings", ["seed=3", "network=sparse network.keep=0.5 populations=ei cell=adapting"]
)
def test_a_stored_network_repeats_its_run(tmp_path, settings):
    assert call(tmp_path, *QUICK, *settings.split(), "name=a") is None
    net, stored = ht.load_network(tmp_path / "outputs/a"), ht.load_run(tmp_path / "outputs/a")
    close(ht.simulate(net, net.patterns[:, 0], 0.05).final, stored.arrays["final"], 1e-5)
    assert stored.metrics["moving_fraction"] == 1


def test_networks_that_earlier_releases_stored_load_too():
    folder = Path(__file__).parents[1] / "compatibility/format_1/run"
    net, stored = ht.load_network(folder), ht.load_run(folder)
    close(net.overlaps(stored.arrays["final"]), stored.arrays["overlaps"][-1], 1e-5)


def test_a_network_whose_file_has_changed_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("weights.npy", np.eye(3) / 2)
    assert (
        call(
            tmp_path,
            "network=file",
            "network.weights_file=weights.npy",
            "task.duration=0.02",
            "plots=false",
            "name=a",
        )
        is None
    )
    close(ht.load_network("outputs/a").coupling().reshape(3, 3), torch.eye(3) / 2)
    np.save("weights.npy", np.eye(3))
    with pytest.raises(ValueError, match="not what it was"):
        ht.load_network("outputs/a")
    with pytest.raises(FileNotFoundError, match="no summary"):
        ht.load_network("outputs")
