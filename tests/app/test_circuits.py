import numpy as np
import pandas as pd
import pytest
import scipy
import torch

import hebbtorch as ht
from hebbtorch.spectra import radius
from tests.command import QUICK, call, events
from tests.guard import guard
from tests.helpers import close, normal

WEIGHT = (normal(30, 30) * (normal(30, 30, seed=1) > 0)).numpy()
FILE = ["network=file", "network.weights_file=edges.csv"]


@pytest.fixture
def folder(tmp_path):
    targets, sources = WEIGHT.nonzero()
    pd.DataFrame({"source": sources, "target": targets, "weight": WEIGHT[targets, sources]}).to_csv(
        tmp_path / "edges.csv"
    )
    np.save(tmp_path / "matrix.npy", WEIGHT)
    return tmp_path


def stored(folder, *arguments, name="a"):
    assert call(folder, *arguments, f"name={name}") is None
    return ht.load_run(folder / "outputs" / name)


def test_the_command_builds_the_populations_that_python_does_and_draws_their_rates(tmp_path):
    settings = "network=sparse network.keep=0.5 populations=ei populations.dale=true plots=true"
    found = stored(tmp_path, *QUICK[:-1], *settings.split())
    groups = ht.Populations(
        {"E": 0.8, "I": 0.2},
        mean=[[3, -20], [4, -8]],
        disorder=[[0.3, 1], [0.6, 0.5]],
        receives=[1, 0],
        sends=[1, 0],
    )
    full = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 200, 0.05, batch=2, seed=0)
    run = ht.simulate(full.to_sparse(0.5, populations=groups, dale=True, seed=0), full.patterns[:, 0], 0.05)
    close(found.arrays["population_rates"], run.population_rates, 1e-5)
    assert (found.arrays["population_names"].tolist(), found.metrics["right_edge_theory"]) == (
        ["E", "I"],
        None,
    )
    assert (tmp_path / "outputs/a/figures/population_rates.png").exists()
    assert len(events(tmp_path / "outputs/a").Scalars("population_rates/I")) == 11


def test_the_law_of_populations_stands_beside_their_spectrum(tmp_path):
    found = stored(tmp_path, *QUICK, "populations=ei", "network.alpha=0.2")
    close(found.arrays["outliers_theory"], [0.4 + 2.966479394838j, 0.4 - 2.966479394838j], 1e-6)
    assert found.metrics["right_edge_theory"] == pytest.approx(1.349780261639216)


@pytest.mark.parametrize(
    ("settings", "function"),
    [
        ("separation=power separation.exponent=3", lambda m: m**3),
        ("separation=softmax", lambda m: (10 * m).softmax(-1)),
    ],
)
def test_the_command_builds_the_separation_that_python_does(tmp_path, settings, function):
    net = ht.HebbianNetwork.random(
        ht.DeepHebbianRule(0, 1.5), 200, 0.05, batch=2, seed=0, separation=function
    )
    found = stored(tmp_path, *QUICK, *settings.split())
    close(found.arrays["overlaps"], ht.simulate(net, net.patterns[:, 0], 0.05).overlaps, 1e-5)
    assert (found.metrics["right_edge_sampled"], found.metrics["right_edge_theory"]) == (None, None)


@pytest.mark.parametrize(
    ("settings", "metric", "expected"),
    [
        ("task.duration=0.05", "right_edge_sampled", lambda values: values.real.max()),
        ("task=spectrum network.scale=-2", "right_edge_sampled", lambda values: -2 * values.real.min()),
        ("task=fixed_points task.guesses=2 network.spectral_radius=0.5", "stable", lambda _: 1),
        (
            "task=lyapunov network.spectral_radius=0.5 network.tau=1 task.transient=100 task.duration=200 task.k=1",
            "max_exponent",
            lambda values: values.real.max() / np.abs(values).max() / 2 - 1,
        ),
    ],
)
@pytest.mark.parametrize("file", ["edges.csv", "matrix.npy"])
def test_every_task_runs_on_a_users_matrix(folder, file, settings, metric, expected):
    found = stored(
        folder,
        "network=file",
        f"network.weights_file={file}",
        *settings.split(),
        f"plots={file == 'edges.csv'}",
    )
    assert found.metrics[metric] == pytest.approx(
        expected(np.linalg.eigvals(WEIGHT)), abs=0.01 if "lyap" in settings else 1e-4
    )
    assert found.config["network"]["neurons"] == 30


def test_a_file_takes_patterns_to_measure_against_and_counts_as_config(folder):
    np.save(folder / "patterns.npy", patterns := normal(3, 30).numpy())
    settings = [
        *FILE,
        "network.transpose=true",
        "network.patterns_file=patterns.npy",
        "task.duration=0.02",
        "plots=false",
        "device=cpu",
    ]
    with guard():
        found = stored(folder, *settings)
    run = ht.simulate(ht.DenseNetwork(WEIGHT.T, patterns=patterns), patterns[0], 0.02)
    close(found.arrays["overlaps"][:, 0], run.overlaps, 1e-4)
    (folder / "edges.csv").write_text((folder / "edges.csv").read_text() + "0,1,2,3\n")
    assert "contents of network.weights_file" in call(folder, *settings, "name=a")


def test_the_radius_of_a_large_matrix_is_numpys_and_that_of_a_chain_is_zero(monkeypatch):
    monkeypatch.setattr(radius, "_MAX_DECOMPOSED", 100)
    weight = scipy.linalg.block_diag(normal(300, 300), WEIGHT)
    assert radius.spectral_radius(torch.from_numpy(weight)) == pytest.approx(
        np.abs(np.linalg.eigvals(weight)).max()
    )
    assert radius.spectral_radius(normal(300, 300).tril(-1)) == 0


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("populations=ei populations.shares.E=0.5", "populations.shares add up to 0.7"),
        ("populations=ei populations.mean=[1,2]", "populations.mean has shape (2,)"),
        (
            "populations=ei populations.dale=true populations.mean=[[1,-1],[-1,-1]] network.neurons=100",
            "mixed signs",
        ),
        ("populations=ei network=deferred", "populations=ei needs all of J"),
        ("separation=power network=sparse", "network=sparse needs a fixed J"),
        ("separation=power task=spectrum", "task.current_variance needs a fixed J"),
        ("separation=power task=mean_field", "does not cover separation=power"),
        ("network=file", "Add network.weights_file"),
        ("network=file network.weights_file=nowhere", "no file"),
        ("FILE network.neurons=10", "its own 30 neurons"),
        ("FILE rule.gamma=2 populations=ei", "Leave out rule and populations"),
        ("FILE network.scale=2 network.spectral_radius=1", "Leave out one"),
        ("FILE task.cue=3", "this network has none"),
        ("FILE task=capacity", "Leave out network=file"),
        ("FILE task=mean_field", "does not cover network=file"),
    ],
)
def test_settings_that_do_not_combine_are_refused(folder, overrides, words):
    assert words in call(folder, *overrides.replace("FILE", " ".join(FILE)).split())
