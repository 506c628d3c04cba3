"""`cell=` from the command."""

import re
import sys

import numpy as np
import pytest

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from tests.command import QUICK, TINY, call, summary
from tests.helpers import close

OWN = """
import torch
import hebbtorch as ht

SQUASH = torch.tanh

class Coloured(ht.cells.Cell):
    variables = {"current": 0.0, "drive": 0.0}

    def __init__(self, timescale):
        super().__init__()
        self.timescale, self.bias = timescale, torch.randn(()) / 10

    def rate(self, current, drive):
        return SQUASH(current + self.bias)

    def forward(self, field, current, drive):
        return field + drive - current, -drive / self.timescale
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "my_cells.py").write_text(OWN)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    sys.modules.pop("my_cells", None)


@pytest.mark.parametrize(
    ("overrides", "cell"),
    [
        ("cell=adapting", Adapting(Current(), 0.5, 5)),
        ("cell=adapting cell.follows=rate network.form=rate", Adapting(Rate(), 0.5, 5, follows="rate")),
        ("cell=filtered cell.order=2 activation=erf", Filtered(Current("erf"), 1, order=2)),
        ("cell=depressing cell.use=0.05", Depressing(Current(), 0.05, 5)),
    ],
)
def test_recall_runs_the_cell_beside_that_cells_own_theory(tmp_path, overrides, cell):
    assert call(tmp_path, *QUICK, "name=a", "task.record=[rates]", *overrides.split()) is None
    stored = ht.load_run(tmp_path / "outputs/a")
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 200, 0.05, batch=2, seed=0, cell=cell)
    run = ht.simulate(net, cell.cue(net.patterns[:, 0]), 0.05, record=["rates", "states"])
    close(run.rates, stored.arrays["rates"], 1e-5)
    assert stored.arrays["variable_names"].tolist() == list(cell.variables)
    close(
        run.states[-1].view(2, -1, 200).std(-1, correction=0), stored.arrays["variable_deviations"][-1], 1e-5
    )
    assert stored.metrics["right_edge_sampled"] == pytest.approx(
        ht.eigenvalues(net)[:, 0].real.mean().item(), abs=1e-4
    )
    rest = ht.SpectralLaw(net.rule, 0.05).through(cell)
    close([stored.metrics["right_edge_theory"]], rest.right_edge()[None], 1e-6)


@pytest.mark.parametrize(
    ("overrides", "sampled", "undefined"),
    [
        ("task=spectrum task.current_variance=1", "right_edge_sampled", "right_edge_theory"),
        ("task=lyapunov task.duration=0.05 task.transient=0 network=sparse", "max_exponent", None),
        ("task=fixed_points task.guesses=2 task.duration=0.05 network=dense", "distinct", None),
        (
            "task=mean_field task.duration=0.05 task.transient=0.02 task.recall_duration=0.01",
            "variance_theory",
            None,
        ),
        (
            "task=capacity network=deferred task.length=3 task.threshold=0.3 task.precision=0.5 solver=euler solver.dt=0.005",
            "capacity_sampled",
            "capacity_theory",
        ),
    ],
)
def test_every_task_takes_a_cell(tmp_path, capsys, overrides, sampled, undefined):
    assert call(tmp_path, *TINY, "name=a", "cell=adapting", *overrides.split()) is None
    found = summary(tmp_path / "outputs/a")
    assert np.isfinite(found["metrics"][sampled])
    assert not found["warnings"]
    if undefined is not None:
        assert found["metrics"][undefined] is None
        assert re.search("does not (cover cell=adapting|close here: Adapting)", capsys.readouterr().out)


def test_a_users_own_class_is_found_swept_and_resumed_until_it_is_edited(folder, capsys):
    own = [
        "-m",
        "name=s",
        *QUICK,
        "cell._target_=my_cells.Coloured",
        "solver=euler",
        "task.noise={drive:0.5}",
    ]
    assert call(folder, *own, "+cell.timescale=0.2,2") is None
    short, long = (ht.load_run(path) for path in sorted((folder / "outputs/s").glob("cell*")))
    assert long.config["cell"] == {"name": "own", "_target_": "my_cells.Coloured", "timescale": 2}
    spreads = [run.arrays["variable_deviations"][-1, :, 1].mean() for run in (short, long)]
    assert spreads == pytest.approx([0.5 * 0.2**0.5, 0.5 * 2**0.5], rel=0.15)
    assert short.metrics["right_edge_sampled"] == pytest.approx(long.metrics["right_edge_sampled"], abs=1e-5)
    assert call(folder, *own, "+cell.timescale=2") is None
    assert "Already finished" in capsys.readouterr().out
    (folder / "my_cells.py").write_text(OWN.replace("SQUASH = torch.tanh", "SQUASH = torch.sin"))
    del sys.modules["my_cells"]
    assert "the contents of cell._target_" in call(folder, *own, "+cell.timescale=2")


def test_an_own_cell_may_come_from_a_config_file_and_be_wrapped_there(folder):
    (folder / "mine/cell").mkdir(parents=True)
    (folder / "mine/cell/slow.yaml").write_text(
        "_target_: hebbtorch.cells.Filtered\ntimescale: 1\ncell:\n  _target_: my_cells.Coloured\n  timescale: 2\n"
    )
    assert call(folder, "--config-dir", "mine", "cell=slow", *QUICK, "name=a") is None
    assert ht.load_run(folder / "outputs/a").arrays["variable_names"].tolist() == [
        "current",
        "drive",
        "synapse",
    ]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("cell=spiking", "Choose from: adapting"),
        ("cell.strength=1", "cell=adapting only"),
        ("cell=filtered cell.timescale=0", "cell.timescale=0"),
        ("cell=adapting task=train", "Leave out cell"),
        ("cell=adapting task.record=[voltage]", "current, adaptation"),
        ("cell=adapting +cell._target_=my_cells.Coloured", "Leave out cell=adapting"),
        ("+cell._target_=nowhere.Cell", "No module named 'nowhere'"),
        ("cell._target_=my_cells.Coloured", "timescale"),
        ("cell._target_=my_cells.Coloured activation=relu", "Leave out activation"),
        ("cell._target_=torch.nn.Tanh", "cell is a Tanh"),
    ],
)
def test_a_bad_cell_gets_one_short_message(folder, overrides, words):
    message = call(folder, *TINY, "plots=false", *overrides.split())
    assert words in message
    assert "\n" not in message
