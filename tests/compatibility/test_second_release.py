"""What the second release offered and stored keeps working. Commit 334154a wrote all of second_release/."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import hebbtorch as ht
from tests.command import call
from tests.compatibility import cases, second_cases
from tests.compatibility.checks import contents, still_offered
from tests.compatibility.second_cases import COMMANDS, NOISY, SMALL, START, SWEEP
from tests.helpers import close

STORED = Path(__file__).parent / "second_release"


def stored_numbers(name):
    with np.load(STORED / "numbers.npz") as numbers:
        return torch.from_numpy(numbers[name])


@pytest.fixture(scope="module")
def results():
    return torch.load(STORED / "results.pt", weights_only=False)


@pytest.mark.parametrize("name", second_cases.DRAWS)
def test_a_seed_gives_the_same_draws(name):
    assert torch.equal(second_cases.DRAWS[name](), stored_numbers(f"draw {name}"))


@pytest.mark.parametrize("name", second_cases.RUNS)
def test_a_seed_gives_the_same_results(name):
    """A deferred network that explored one other direction would differ in the first digit."""
    close(second_cases.RUNS[name](), stored_numbers(f"run {name}"), 1e-5)


def test_every_call_still_takes_its_arguments_and_every_result_has_its_fields(results):
    still_offered(second_cases.interface(results), json.loads((STORED / "interface.json").read_text()))


def test_pickled_modules_and_state_dicts_give_the_same_outputs():
    stored = torch.load(STORED / "modules.pt", weights_only=False)
    weights = torch.load(STORED / "state_dicts.pt")
    for name, fresh in second_cases.modules().items():
        module = stored["modules"][name]
        close(cases.output(module), stored["outputs"][name], 1e-4)
        for parameter in fresh.parameters():
            parameter.data.zero_()
        fresh.load_state_dict(weights[name])
        close(cases.output(fresh), stored["outputs"][name], 1e-4)
        assert repr(module) == repr(fresh)
        assert [each.shape for each in fresh.parameters()] == [each.shape for each in module.parameters()]


def test_a_pickled_noisy_run_goes_on_with_its_noise(results):
    net = cases.network(batch=2)
    whole = ht.simulate(net, START, 0.04, seed=1, **NOISY)
    close(ht.simulate(net, results["noisy run"], 0.0198, **NOISY).final, whole.final, 5e-3)


def test_pickled_results_open_as_todays_classes(results):
    for name, fresh in second_cases.results().items():
        assert type(results[name]) is type(fresh)
    assert results["functions"] == [getattr(ht, name) for name in sorted(second_cases.FUNCTIONS)]
    assert results["error"].run.stats["steps"] <= 5
    assert not results["fixed points"].undecided.any()
    close(results["mean field"].recall(0.01).overlaps, results["recall"].overlaps, 1e-8)
    close(results["stimulus"](0.015), 1)
    fresh = ht.SpectralLaw(ht.LagRule({1: 2}), 0.2, ht.GaussianCurrents(0.5, ht.Erf(0.5)))
    close(results["law"].right_edge(), fresh.right_edge())


@pytest.mark.parametrize("name", COMMANDS)
def test_a_stored_run_counts_as_finished_and_a_new_one_has_its_metrics(tmp_path, capsys, name):
    shutil.copytree(STORED / "outputs" / name, tmp_path / "outputs/old")
    for folder in ("old", "new"):
        assert call(tmp_path, f"name={folder}", *SMALL, *COMMANDS[name].split()) is None
    assert capsys.readouterr().out.count("Already finished") == 1
    old, new = (ht.load_run(tmp_path / "outputs" / folder) for folder in ("old", "new"))
    assert old.config == new.config | {"name": name}
    assert old.arrays.keys() <= new.arrays.keys()
    for key, value in old.metrics.items():
        assert new.metrics[key] == (None if value is None else pytest.approx(value, rel=1e-3, abs=1e-4)), key


def test_a_stored_sweep_resumes_with_nothing_recomputed(tmp_path, capsys):
    folder = shutil.copytree(STORED / "outputs/sweep", tmp_path / "outputs/sweep")
    before = contents(folder)
    assert call(tmp_path, *SWEEP, "activation=tanh,erf,relu") is None
    assert capsys.readouterr().out.count("Already finished") == 2
    assert before.items() < contents(folder).items()
