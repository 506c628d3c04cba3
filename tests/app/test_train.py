import itertools

import pytest
import torch

import hebbtorch as ht
from hebbtorch.app.tasks import train
from tests.command import call, events, summary
from tests.guard import guard
from tests.helpers import close

TRAIN = [
    "task=train",
    "name=a",
    "network.neurons=1000",
    "network.alpha=0.02",
    "network.batch=4",
    "task.period=0.12",
]
COARSE = ["solver=rk4", "solver.dt=0.005"]


def saved_rule(folder):
    rule = ht.LagRule(dict.fromkeys(range(3), 0))
    rule.load_state_dict(torch.load(folder / "outputs/a/rule.pt"))
    return rule


def test_the_learned_rule_replays_at_the_chosen_period_in_fresh_networks(tmp_path):
    assert call(tmp_path, *TRAIN, "task.steps=40", "task.learning_rate=0.08", "task.batch=2", *COARSE) is None
    rule, board = saved_rule(tmp_path), events(tmp_path / "outputs/a")
    net = ht.HebbianNetwork.random(rule, 1000, 0.02, batch=20, seed=12345)
    run = ht.simulate(net, net.patterns[:, 0], 0.3)
    assert ht.replay_period(run.overlaps, run.times).mean() == pytest.approx(0.12, rel=0.05)
    assert ht.SpectralLaw(rule, 0.02).right_edge() == pytest.approx(1.5, abs=0.05)
    metrics = summary(tmp_path / "outputs/a")["metrics"]
    assert metrics["final_loss"] < metrics["initial_loss"] / 20
    assert len(board.Scalars("train/loss")) == 40
    assert len(board.Images("train/spectrum")) == len(board.Images("train/overlaps")) > 3


def test_a_nan_loss_stops_training_and_keeps_the_last_good_weights(tmp_path, monkeypatch):
    speed, calls = train.circular_mean_speed, itertools.count()
    monkeypatch.setattr(
        train, "circular_mean_speed", lambda *args: speed(*args) * (torch.nan if next(calls) > 2 else 1)
    )
    with guard():
        assert "turned NaN at step 2" in call(tmp_path, *TRAIN, *COARSE, "plots=false", "device=cpu")
    board = events(tmp_path / "outputs/a")
    close(
        saved_rule(tmp_path).weights,
        [board.Scalars(f"train/weight_at_lag_{lag}")[1].value for lag in range(3)],
        1e-6,
    )
    assert summary(tmp_path / "outputs/a")["status"] == "failed"
