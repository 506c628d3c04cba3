"""The savings of rank P are taken only where a cell's code proves them right."""

import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells.structure import Structure

RAMP = torch.linspace(1, 2, 5)


def structure(forward):
    members = {
        "variables": {"x": 0.0},
        "rate": lambda _, x: x.tanh(),
        "forward": lambda _, *given: forward(*given),
    }
    return Structure(type("Mine", (ht.cells.Cell,), members)(), torch.zeros(5))


def augmented(h, x):
    total = -x
    total += h
    return total


def through_a_view(h, x):
    total = h - x
    total[..., :2].mul_(x[..., :2])
    return total


@pytest.mark.parametrize(
    ("forward", "keeps_low_rank", "is_leaky_integrator"),
    [
        (lambda h, x: h - x, True, True),
        (lambda h, x: -x + h, True, True),
        (augmented, True, True),
        (lambda h, x: h - x + 1, True, False),
        (lambda h, x: (1 - x + RAMP * h) / 3, True, False),
        (lambda h, x: x - h, True, False),
        (lambda h, x: torch.sub(h, x, alpha=2), False, False),
        (lambda h, x: h - RAMP * x, False, False),
        (lambda h, x: h - x * torch.arange(x.shape[-1]), False, False),
        (lambda h, x: h - x - (x - 1000).relu(), False, False),
        (lambda h, x: h - x * (x < 1000), False, False),
        (lambda h, x: h * x, False, False),
        (lambda h, x: h - 1 / (x + 1), False, False),
        (lambda h, x: h - x + torch.from_numpy(x.numpy() ** 2), False, False),
        (lambda h, x: h - x if x.max() < 1000 else h, False, False),
        (lambda h, x: h - x.to(torch.int32), False, False),
        (through_a_view, False, False),
    ],
)
def test_only_what_is_linear_everywhere_counts_as_linear(forward, keeps_low_rank, is_leaky_integrator):
    found = structure(forward)
    assert (found.keeps_low_rank, found.is_leaky_integrator) == (keeps_low_rank, is_leaky_integrator)
