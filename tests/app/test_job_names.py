"""The values and the folder names of a sweep's jobs, and what an optimiser gets back."""

import csv
import hashlib
import math

import pytest
from omegaconf import OmegaConf

from hebbtorch.app import launching, naming
from hebbtorch.app.ranges import tidied
from tests.command import call

TINY = [
    "-m",
    "name=a",
    "plots=false",
    "network.neurons=40",
    "network.alpha=0.1",
    "network.batch=1",
    "task.duration=0.01",
]


def gammas(folder):
    with (folder / "outputs/a/sweep.csv").open() as table:
        return [row["rule.gamma"] for row in csv.DictReader(table)]


@pytest.mark.parametrize("is_old", [False, True])
def test_a_range_and_a_typed_value_are_one_job_and_old_sweeps_resume(tmp_path, monkeypatch, capsys, is_old):
    with monkeypatch.context() as patch:
        if is_old:
            patch.setattr(launching, "tidied_jobs", lambda jobs, _: jobs)
        assert call(tmp_path, *TINY, "rule.gamma=range(0.7,1.0,0.2)") is None
    folders = sorted(path.parent.name for path in tmp_path.glob("outputs/a/*/summary.json"))
    assert all(name.startswith("rule.gamma=") for name in folders)
    assert any("0.8999" in name for name in folders) == is_old
    capsys.readouterr()
    for values in ("0.9,0.7", "range(0.7,1.0,0.2)"):
        assert call(tmp_path, *TINY, f"rule.gamma={values}") is None
        assert capsys.readouterr().out.count("Already finished") == 2
    assert gammas(tmp_path) == ["0.7", "0.9"]


def test_only_the_rounding_of_a_sum_is_tidied():
    assert [tidied(0.1 + 0.2), tidied(0.1 + 0.2 - 0.3, 0.3), tidied(1e-15, 1), tidied(1 / 3)] == [
        0.3,
        0,
        1e-15,
        1 / 3,
    ]


@pytest.mark.parametrize(("count", "longest"), [(2, 150), (6, 150), (6, 90), (12, 150)])
def test_swept_keys_come_first_and_a_job_under_sorted_keys_keeps_its_folder(tmp_path, count, longest):
    overrides = [f"network.key_{k:02}=1000" for k in range(count)]
    fixed = naming.fixed_keys([*overrides[:-1], f"{overrides[-1]},2000"])
    name = naming.job_name(overrides, tmp_path, fixed)
    assert name.startswith(f"{overrides[-1]},{overrides[0]}")
    assert len(name) < 100
    stored = ",".join(overrides)
    if len(stored) > longest:
        stored = f"{stored[:longest]}-{hashlib.sha256(stored.encode()).hexdigest()[:8]}"
    (tmp_path / stored).mkdir()
    assert naming.job_name(overrides, tmp_path, fixed) == stored
    assert naming.job_name([*overrides, "seed=1"], tmp_path, fixed) != stored


def test_an_optimiser_gets_a_null_objective_as_its_worst_value():
    assert launching._null_as_worst(math.nan, "maximize") == -math.inf
    assert launching._null_as_worst([2.0, math.nan], OmegaConf.create(["maximize", "minimize"])) == [
        2,
        math.inf,
    ]
