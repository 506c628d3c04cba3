import pytest

import hebbtorch as ht
from tests.command import QUICK, TINY, call
from tests.guard import guard
from tests.helpers import close

BRIEF = ["task=mean_field", "task.recall_duration=0.03", "task.transient=0.1", "task.duration=0.2", "name=a"]
GAUSSIAN = ["network.distribution=gaussian", "plots=false"]


def test_theory_and_simulation_stand_side_by_side(tmp_path):
    size = ["network.neurons=400", "network.alpha=1", "network.batch=3", "network.distribution=gaussian"]
    with guard():
        assert call(tmp_path, *BRIEF, *size, "solver=rk4", "solver.dt=0.005", "device=cpu") is None
    metrics = ht.load_run(tmp_path / "outputs/a").metrics
    close([metrics["variance_theory"], metrics["max_exponent_theory"]], [2.1834, 6.58005], 1e-4)
    assert metrics["variance_sampled"] == pytest.approx(2.1834, rel=0.2)
    assert abs(metrics["max_exponent_sampled"]) < 20
    assert {path.stem for path in tmp_path.glob("outputs/a/figures/*.png")} == {
        "overlaps",
        "variance",
        "autocovariance",
    }


@pytest.mark.parametrize(
    ("setting", "weak"), [("network.alpha=0.05", True), ("network.alpha=1", False), ("rule.gamma=0.5", False)]
)
def test_chaos_too_weak_for_a_finite_network_gets_a_remark(tmp_path, capsys, setting, weak):
    assert call(tmp_path, *BRIEF, "network.neurons=200", "network.batch=1", setting, *GAUSSIAN) is None
    assert ("chaos is weak" in capsys.readouterr().out) == weak


@pytest.mark.parametrize("setting", ["rule.c=1", "network.form=rate"])
def test_where_the_equations_do_not_close_the_dots_meet_a_sampled_recall(tmp_path, setting):
    size = "network.neurons=2000 network.batch=4 solver=euler solver.dt=0.005 task.transient=0.01 task.duration=0.02"
    assert call(tmp_path, *BRIEF, *size.split(), setting, "plots=false") is None
    stored = ht.load_run(tmp_path / "outputs/a")
    close(stored.arrays["overlaps_theory"][:, :8], stored.arrays["overlaps_sampled"][:, :8], 0.05)
    assert stored.metrics["variance_theory"] is None
    assert 0 < stored.metrics["overlap_error_theory"] <= 0.01


def test_open_diluted_sequences_get_the_theory_of_their_recall_alone(tmp_path):
    model = "network=dense network.keep=0.25 network.sequences=2 network.cyclic=false solver=euler solver.dt=0.005 task.noise=0.2"
    assert call(tmp_path, *BRIEF, *TINY, *model.split(), *GAUSSIAN) is None
    stored = ht.load_run(tmp_path / "outputs/a")
    theory = ht.MeanField(
        ht.DeepHebbianRule(0, 1.5), 0.05, length=5, disorder=(0.05 * 2.25 * 0.8 * 3) ** 0.5, noise=0.2
    )
    close(stored.arrays["overlaps_theory"], theory.recall(0.03, method="euler", dt=0.005).overlaps)
    assert stored.metrics["variance_theory"] is None


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("rule.c=1 network=dense network.self_couplings=false", "lag 0"),
        ("populations=ei", "populations=ei"),
        ("plasticity=projection", "plasticity"),
        ("activation=relu rule.gamma=4", "no bounded"),
    ],
)
def test_networks_without_a_mean_field_are_refused_before_any_is_drawn(
    tmp_path, monkeypatch, overrides, words
):
    monkeypatch.delattr(ht, "HebbianNetwork")
    assert words in call(tmp_path, *BRIEF, *overrides.split())


@pytest.mark.parametrize(
    ("overrides", "options"),
    [
        ("network=sparse network.keep=0.5", {"disorder": (0.05 * 2.25) ** 0.5}),
        (
            "network=dense network.self_couplings=false rule.c=1 network.disorder=0.3",
            {"disorder": 0.3, "shift": -0.05},
        ),
        ("network=dense network.keep=0.5 rule.c=1", None),
        ("network=sparse network.keep=0.09", None),
    ],
)
def test_the_law_stands_beside_diluted_networks_where_it_applies(tmp_path, overrides, options):
    assert call(tmp_path, *QUICK, *overrides.split(), "name=a") is None
    rule, edge = (
        ht.DeepHebbianRule(float("rule.c" in overrides), 1.5),
        ht.load_run(tmp_path / "outputs/a").metrics["right_edge_theory"],
    )
    assert edge == (options and pytest.approx(ht.SpectralLaw(rule, 0.05, **options).right_edge().item()))
