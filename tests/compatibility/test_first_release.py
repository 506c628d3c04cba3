"""What the first release offered and stored keeps working. Commit d512bb8 wrote all of format_1/."""

import dataclasses
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import hebbtorch as ht
from hebbtorch.app import schema
from tests.command import call
from tests.compatibility import cases
from tests.compatibility.checks import contents, still_offered
from tests.helpers import close

STORED = Path(__file__).parent / "format_1"
SMALL = ["network.neurons=20", "network.alpha=0.2", "network.batch=2", "plots=false"]
SWEEP = ["-m", "name=sweep", *SMALL, "task.duration=0.02"]


def stored_numbers(name):
    with np.load(STORED / "numbers.npz") as numbers:
        return torch.from_numpy(numbers[name])


@pytest.mark.parametrize("name", cases.DRAWS)
def test_a_seed_gives_the_same_draws(name):
    assert torch.equal(cases.DRAWS[name](), stored_numbers(name))


@pytest.mark.parametrize("name", cases.RUNS)
def test_runs_without_chaos_give_the_same_overlaps(name):
    close(cases.RUNS[name](), stored_numbers(name), 2e-4)


def test_every_call_still_takes_its_arguments_and_every_result_has_its_fields():
    still_offered(cases.interface(), json.loads((STORED / "interface.json").read_text()))


def test_pickled_modules_and_runs_still_work():
    stored = torch.load(STORED / "modules.pt", weights_only=False)
    for name, fresh in cases.modules().items():
        module = stored["modules"][name]
        close(cases.output(module), stored["outputs"][name], 1e-5)
        assert repr(module) == repr(fresh)
        fresh.load_state_dict(module.state_dict())
    close(stored["run"].overlaps, stored["outputs"]["hebbian"])
    assert dict(stored["run"].stats) == {"steps": 50, "evaluations": 200, "rejected": 0}


def test_a_run_folder_and_a_state_dict_still_open():
    stored = ht.load_run(STORED / "run")
    net = ht.HebbianNetwork(torch.zeros(2, 4, 20), ht.DeepHebbianRule(1, 1, 3))
    net.load_state_dict(torch.load(STORED / "network.pt"))
    assert (stored.status, stored.config["rule"]["gamma"]) == ("ok", 1.5)
    assert stored.metrics["right_edge_theory"] == pytest.approx(1.5 * 1.2**0.5)
    close(ht.simulate(net, net.patterns[:, 0], 0.02).overlaps, stored.arrays["overlaps"], 1e-4)


def test_a_stored_sweep_resumes_with_nothing_recomputed(tmp_path, capsys):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "outputs/sweep")
    before = contents(folder)
    assert call(tmp_path, *SWEEP, "rule.gamma=0.5,1.5,2") is None
    printed = capsys.readouterr().out
    assert printed.count("Already finished") == 2
    assert "3 of 3 jobs are finished" in printed
    assert before.items() < contents(folder).items()


@pytest.mark.parametrize("task", ["spectrum", "lyapunov", "fixed_points"])
def test_stored_runs_of_other_tasks_count_as_finished(tmp_path, capsys, task):
    shutil.copytree(STORED / "tasks", tmp_path / "outputs")
    grid = ["task.grid=2"] * (task == "spectrum")
    assert (
        call(tmp_path, f"name={task}", f"task={task}", "network=dense", "solver=rk4", *grid, *SMALL) is None
    )
    assert "Already finished" in capsys.readouterr().out


def test_a_stored_sweep_over_a_recording_keeps_its_lag_also_for_added_jobs(tmp_path, capsys):
    folder = shutil.copytree(STORED / "lagged", tmp_path / "outputs/lagged")
    shutil.copy(STORED / "recording.csv", tmp_path)
    before, sweep = contents(folder), ["-m", "task=lagged", "task.file=recording.csv", "plots=false"]
    for finished in (1, 2):
        assert call(tmp_path, *sweep, "name=lagged", "seed=1,0") is None
        assert capsys.readouterr().out.count("Already finished") == finished
    assert before.items() < contents(folder).items()
    assert call(tmp_path, *sweep, "name=lagged", "seed=2", "task.lag=auto") is None
    assert call(tmp_path, *sweep, "name=new", "seed=3") is None
    runs = {run.config["seed"]: run for run in map(ht.load_run, tmp_path.glob("outputs/*/seed=*"))}
    assert [runs[seed].config["task"]["lag"] for seed in range(4)] == [1, 1, "auto", "auto"]
    assert [runs[seed].test for seed in range(2)] == ["shifted surrogates", "block reversal"]
    assert "shifted surrogates" in (folder / "sweep.csv").read_text()


def test_a_stored_run_over_a_recording_keeps_its_lag_unless_another_is_typed(tmp_path, capsys):
    shutil.copytree(next(STORED.glob("lagged/seed=*")), tmp_path / "outputs/one")
    shutil.copy(STORED / "recording.csv", tmp_path)
    run = ["task=lagged", "task.file=recording.csv", "plots=false", "name=one"]
    assert call(tmp_path, *run) is None
    assert "Already finished" in capsys.readouterr().out
    assert "task.lag (1 there, auto now)" in call(tmp_path, *run, "task.lag=auto")


def test_pickled_results_open_although_their_classes_moved():
    program = "import pickle, sys; s, run = pickle.load(sys.stdin.buffer); print(s.names, run.status)"
    stored = (STORED / "results.pickle").read_bytes()
    assert subprocess.check_output([sys.executable, "-c", program], input=stored).strip() == b"['a', 'b'] ok"


def test_every_setting_that_a_stored_run_lacks_is_filled_in():
    for folder in [STORED / "run", *(STORED / "tasks").iterdir(), *STORED.glob("lagged/seed=*")]:
        config = ht.load_run(folder).config
        assert config.keys() == {field.name for field in dataclasses.fields(schema.Config)}
        for group, options in schema.GROUPS.items():
            assert config[group].keys() == {
                field.name for field in dataclasses.fields(options[config[group]["name"]])
            }


def test_a_sweep_stored_under_a_respelled_name_resumes_under_the_typed_one(tmp_path, capsys):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "outputs/1.1")
    (folder / "multirun.yaml").write_text("hydra:\n  overrides:\n    task:\n    - name=1.10\n")
    for _ in range(2):
        assert call(tmp_path, "-m", "name=1.10", *SWEEP[2:], "rule.gamma=0.5,1.5") is None
        assert capsys.readouterr().out.count("Already finished") == 2
    assert call(tmp_path, "-m", "name=1.100", *SWEEP[2:], "rule.gamma=0.5") is None
    assert sorted(path.name for path in (tmp_path / "outputs").iterdir()) == ["1.1", "1.100"]


def test_a_pickled_run_can_be_continued():
    stored = torch.load(STORED / "modules.pt", weights_only=False)
    net, options = stored["modules"]["hebbian"], {"method": "rk4"}
    whole = ht.simulate(net, torch.linspace(-1, 1, 30), 0.08, **options)
    more = ht.simulate(net, stored["run"], 0.03, **options)
    close(more.times, whole.times[10:], 1e-8)
    close(more.final, whole.final, 1e-5)
