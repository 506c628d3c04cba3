import numpy as np
import pytest
from PIL import Image

import hebbtorch as ht
from hebbtorch.app.build import gaussian_currents
from hebbtorch.app.schema import GROUPS
from scripts.example_moving_shape import frames
from tests.command import QUICK, TINY, call, events, summary
from tests.guard import guard
from tests.helpers import close

GILLETT = "network=sparse network.keep=0.2 network.form=rate network.distribution=gaussian activation=erf_sigmoid plasticity=threshold"
FILM = [
    "network.patterns_file=my frames",
    "network.cyclic=false",
    "rule.c=1",
    "rule.gamma=2",
    "task.duration=1",
]


def stored(folder, *arguments):
    assert call(folder, *arguments, "name=a") is None
    return ht.load_run(folder / "outputs/a")


def test_the_command_builds_the_network_that_python_does(tmp_path):
    found = stored(tmp_path, *QUICK, *GILLETT.split(), "rule.gamma=14", "network.neurons=1100")
    options = {"post": ht.Step(1.645, 0.8), "pre": ht.Step(1.645), "activation": ht.ErfSigmoid(0.22, 0.1)}
    full = ht.HebbianNetwork.random(
        ht.DeepHebbianRule(0, 14),
        1100,
        0.05,
        batch=2,
        seed=0,
        distribution="gaussian",
        form="rate",
        **options,
    )
    net = full.to_sparse(0.2, seed=0)
    run = ht.simulate(net, net.activation(full.post(full.patterns[:, 0])), 0.05, record="correlations")
    close(found.arrays["correlations"], run.correlations, 1e-5)
    assert found.metrics["right_edge_theory"] is None
    assert found.metrics["right_edge_sampled"] == pytest.approx(
        np.linalg.eigvals(net.coupling().numpy()).real.max(-1).mean(), abs=1e-3
    )


@pytest.mark.parametrize(
    "model",
    [
        GILLETT,
        "network.form=rate plasticity=projection activation=softplus rule.gamma=0.5 network.disorder=0.3",
    ],
)
@pytest.mark.parametrize(
    ("task", "metric"),
    [
        ("task=spectrum task.current_variance=0.1", "right_edge_sampled"),
        ("task=lyapunov task.duration=0.02 task.transient=0 task.k=2", "max_exponent"),
        ("task=fixed_points task.duration=0.05 task.guesses=2", "stable"),
    ],
)
def test_every_task_takes_other_models_under_the_guard(tmp_path, model, task, metric):
    with guard():
        metrics = stored(tmp_path, *TINY, *model.split(), *task.split(), "plots=false", "device=cpu").metrics
    assert np.isfinite(metrics[metric])
    assert metrics.get("right_edge_theory") is None


@pytest.mark.parametrize("name", GROUPS["activation"])
def test_every_activation_runs(tmp_path, name):
    found = stored(tmp_path, *QUICK, f"activation={name}", "solver=euler")
    assert found.arrays["overlaps"][0, 0].argmax() == 0


def test_the_law_follows_the_activation_in_the_rate_form(tmp_path):
    settings = "task=spectrum task.grid=2 task.current_variance=0.5 activation=erf activation.width=0.3 network.form=rate"
    metrics = stored(
        tmp_path,
        *settings.split(),
        "network.neurons=1500",
        "network.alpha=0.2",
        "network.batch=2",
        "plots=false",
    ).metrics
    options = {"activation": ht.Erf(0.3), "batch": 2, "seed": 0}
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 1500, 0.2, **options)
    close(
        ht.eigenvalues(net, gaussian_currents(net, 0.5, 0))[:, 0].real.mean(),
        metrics["right_edge_sampled"],
        1e-4,
    )
    close(
        ht.SpectralLaw(net.rule, 0.2, ht.GaussianCurrents(0.5, net.activation)).right_edge(),
        metrics["right_edge_theory"],
    )


def test_own_images_replay_as_a_film_and_count_as_config(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(ht.plots, "overlaps", lambda values, times, **_: drawn.append(len(times)))
    (tmp_path / "my frames").mkdir()
    for number, frame in enumerate(frames(20, 24)):
        Image.fromarray(frame).save(tmp_path / f"my frames/{number}.png")
    found, folder = stored(tmp_path, *FILM, "plasticity=projection"), tmp_path / "outputs/a"
    assert [found.config["network"][key] for key in ("neurons", "alpha", "batch")] == [576, 20 / 576, 1]
    assert (found.metrics["last_correlation"] > 0.95, summary(folder)["warnings"]) == (True, [])
    assert (folder / "figures/film_strip.png").exists()
    overlaps = found.arrays["overlaps"]  # the picture ends after the replay, and long before the run
    assert overlaps[:, 0, -1].argmax() < drawn[0] < len(overlaps) / 2
    assert np.abs(overlaps[drawn[0] :] - overlaps[-1]).max() < 0.002
    with Image.open(folder / "figures/replay.gif") as film:
        film.seek(film.n_frames - 1)
        assert np.array_equal(np.asarray(film.convert("L"))[::8, ::8] > 128, frames(20, 24)[-1])
    assert events(folder).Images("figures/replay")[0].encoded_image_string.startswith(b"GIF")

    assert call(tmp_path, *FILM, "plots=false", "name=b") is None
    assert "plasticity=projection" in summary(tmp_path / "outputs/b")["warnings"][0]
    assert "Leave out network.neurons=100" in call(tmp_path, *FILM, "network.neurons=100")
    Image.fromarray(~frames(20, 24)[0]).save(tmp_path / "my frames/0.png")
    assert "contents of network.patterns_file" in call(tmp_path, *FILM, "plasticity=projection", "name=a")


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("network=sparse network.disorder=1", "network=dense"),
        ("task=train activation=relu", "Leave out activation"),
        ("experiment=chaos network.form=rate", "Leave out network.form"),
        ("network.patterns_threshold=0.2", "Add network.patterns_file"),
        ("network.patterns_file=nowhere", "no file or folder"),
        ("activation.width=1", "activation=erf"),
    ],
)
def test_settings_that_do_not_combine_are_refused(tmp_path, overrides, words):
    assert words in call(tmp_path, *overrides.split())
