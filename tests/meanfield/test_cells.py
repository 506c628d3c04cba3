"""cells.json has model-computed values from an independent NumPy solver."""

import json
import pickle
from pathlib import Path

import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from scripts import survey_mean_field
from tests.guard import guard
from tests.helpers import close

REFERENCE = json.loads((Path(__file__).parent / "cells.json").read_text())
RULE = ht.DeepHebbianRule(0, 1.5)


@pytest.mark.parametrize("row", REFERENCE)
def test_the_reference_values(row):
    rule, cell = ht.LagRule({1: row["weights"]["1"]}), survey_mean_field.cell_of(row, "tanh")
    with guard(), torch.inference_mode():
        state = ht.MeanField(rule, row["alpha"], disorder=row["disorder"], cell=cell, tau=1).steady_state()
    assert state.variance.item() == pytest.approx(row["variance"], rel=1e-5)
    assert state.max_exponent.item() == pytest.approx(row["max_exponent"], rel=1e-5)


def test_a_quick_cell_with_a_gain_is_the_plain_one_rescaled():
    plain = ht.MeanField(ht.DeepHebbianRule(0, 3), 0.5, noise=0.2, tau=0.125).steady_state()
    cell = Current(timescale=0.125, gain=2)
    quick = ht.MeanField(RULE, 0.5, noise=0.1 * 8**0.5, cell=cell, tau=1).steady_state()
    close(4 * quick.variance, plain.variance, 1e-6)
    close(quick.max_exponent, plain.max_exponent, 1e-5)
    close(pickle.loads(pickle.dumps(quick)).gains.moment(1), 2 * plain.gains.moment(1), 1e-6)


def test_noise_lingers_as_long_as_a_slow_cell():
    state = ht.MeanField(RULE, 0, noise=1, cell=Current(timescale=30), tau=1).steady_state()
    close(state.autocovariance, 30 * torch.exp(-state.lags / 30), 1e-3)
    assert state.autocovariance[-1] < 1e-3


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (Rate(), "do not answer the field linearly"),
        (Depressing(Current(), 0.5, 3), "do not answer the field linearly"),
        (Adapting(Current(), -2, 3), "does not come to rest"),
    ],
)
def test_a_cell_without_a_gaussian_steady_state_is_refused(cell, words):
    with pytest.raises(ValueError, match=words):
        ht.MeanField(RULE, 0.5, cell=cell).steady_state()


def test_a_cell_leaves_no_room_for_an_activation():
    with pytest.raises(ValueError, match="cannot stand beside"):
        ht.MeanField(RULE, 0.5, cell=Filtered(Current(), 1), activation="tanh")
