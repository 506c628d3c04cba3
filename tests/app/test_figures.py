import pytest

import hebbtorch as ht
from hebbtorch.app.config import CONF
from hebbtorch.app.figures import (
    capacity,
    chaos,
    chaos_onset,
    connectivity_spectra,
    inhibition_and_adaptation,
    jacobian_spectra,
    null_stability,
    steady_state,
)
from tests.command import call, events

SMALL = ["network.neurons=200", "network.batch=2", "task.duration=0.2"]
EXPECTED = {  # numbers that do not depend on the size, or hardly
    "retrieval_profiles": ("peak_overlap_a0.01_c2_g0.2_d1", 0.95, 0.03),
    "noisy_cues": ("peak_level_strong", 0.18, 0.04),
    "connectivity_spectra": ("right_edge_a1.5_c1_g0.5_d2", 5.27, 0.005),
    "null_stability": ("decay_in_tau_g0.5", 4.6, 0.5),
    "margin_and_replay": ("margin_a0.1", 1.5 * (1.1**0.5 - 0.9**1.5), 1e-8),
    "capacity": ("capacity_theory_d1_L16_c0", 0.237, 0.001),
    "chaos": ("tau_max_exponent_a1", 0.045, 0.03),  # above zero, for the larger size below
    "jacobian_spectra": ("density_at_0.4", 0.3514, 1e-4),
    "chaos_onset": ("variance_theory", 1.431078, 1e-6),
    "sparse_sequences": ("mean_rate_linear", 0.17, 0.03),
    "dale_replay": ("dropped_fraction", 0.11, 0.01),
    "inhibition_and_adaptation": ("onset_gain_sampled", 1.024, 0.15),
    "dense_memory": ("steps_recalled_squared", 20, 0),
    "recall_tempo": ("formula_in_tau_two_lags_10", 9.5 / 0.6, 1e-5),
    "steady_state": ("steady_variance_a1_c0_g1.5_d1", 2.3, 0.7),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "experiment").glob("*.yaml")))
def test_every_preset_runs_scaled_down(tmp_path, monkeypatch, name):
    monkeypatch.setattr(null_stability, "PHASES", null_stability.PHASES[:2])  # the others search for 24 roots
    monkeypatch.setattr(capacity, "VARIED", {"depth": ([1, 2], [1]), "c": ([0], [0])})
    monkeypatch.setattr(capacity, "PRECISION", 0.5)
    monkeypatch.setattr(chaos, "ALPHAS", [0.01, 1])
    scans = {key: (model, values[:3], line[-2:]) for key, (model, values, line) in chaos_onset.SCANS.items()}
    monkeypatch.setattr(chaos_onset, "SCANS", scans)
    monkeypatch.setattr(chaos_onset, "SHARES", (1 / 4, 1))
    monkeypatch.setattr("hebbtorch.app.report._DPI", 30)
    monkeypatch.setattr(chaos, "IN_FULL", [0.01])
    monkeypatch.setattr(inhibition_and_adaptation, "LINES", {"inhibition": [0, 2], "adaptation": [0, 2]})
    monkeypatch.setattr(inhibition_and_adaptation, "STATES", 1)
    monkeypatch.setattr(jacobian_spectra, "MODELS", jacobian_spectra.MODELS[-1:])
    monkeypatch.setattr(connectivity_spectra, "EDGE_MODELS", connectivity_spectra.EDGE_MODELS[:1])
    last_of_each = {
        name: (varied, models[-1:]) for name, (varied, models) in connectivity_spectra.FAMILIES.items()
    }
    monkeypatch.setattr(connectivity_spectra, "FAMILIES", last_of_each)
    monkeypatch.setattr(
        steady_state, "FAMILIES", {name: models[-1:] for name, models in steady_state.FAMILIES.items()}
    )
    size = {
        "noisy_cues": ["network.neurons=3000", "task.duration=0.5"],  # 30 patterns, a full lap
        "capacity": ["network.neurons=1600"],
        "dale_replay": ["network.neurons=1000", "network.batch=1"],
        "chaos": ["network.neurons=2000", "task.duration=1.5"],
    }.get(name, [])
    assert call(tmp_path, f"experiment={name}", *SMALL, *size, "name=a") is None
    folder, (metric, value, tolerance) = tmp_path / "outputs/a", EXPECTED[name]
    stored = ht.load_run(folder)
    assert stored.metrics[metric] == pytest.approx(value, abs=tolerance)
    assert stored.arrays
    assert (folder / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert events(folder).Tags()["images"] == [f"figures/{name}", f"2_pictures/{name}"]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("experiment=figure_9", "Choose from: capacity, chaos, chaos_onset, connectivity_spectra"),
        ("task=figure", "Choose from: capacity, chaos, chaos_onset, connectivity_spectra"),
        ("experiment=noisy_cues network.neurons=1000", "needs 30 patterns"),
        ("experiment=chaos rule.gamma=2", "takes its rule from the paper"),
    ],
)
def test_a_preset_that_cannot_run_says_so_before_computing(tmp_path, monkeypatch, overrides, words):
    monkeypatch.delattr(ht, "simulate")
    assert words in call(tmp_path, *overrides.split())
