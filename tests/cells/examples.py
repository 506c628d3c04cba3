"""Cells, each with its equations written again in NumPy. Some are built in, and some are as a user would write them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate

N = 24
SPREAD = np.linspace(0.5, 1.5, N)


class Oscillator(ht.cells.Cell):
    variables = {"voltage": 0.0, "recovery": 0.0}

    def rate(self, voltage, recovery):
        return torch.tanh(voltage)

    def forward(self, field, voltage, recovery):
        return voltage - voltage**3 / 3 - recovery + field, (voltage - recovery / 2) / 10


class TwoPaths(ht.cells.Cell):
    """Its field drives both variables through a nonlinearity, so only what J reads of them has an equation of its own."""

    variables = {"fast": 0.0, "slow": 0.2}

    def rate(self, fast, slow):
        return fast - slow / 2

    def forward(self, field, fast, slow):
        return field.tanh() - fast + slow / 4, (field.sigmoid() - slow) / 3


class Example(NamedTuple):
    """`equations` gets the field and the variables. `low_rank` says if V·P exponents are all there is to compute."""

    make: Callable
    equations: Callable
    rate: Callable
    low_rank: bool
    output: Callable | None = None


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def tanh_of_first(first, *_):
    return np.tanh(first)


def first(value, *_):
    return value


EXAMPLES = {
    "current": Example(
        lambda: Current(timescale=2, gain=SPREAD, bias=0.1),
        lambda h, r: [(h - r) / 2],
        lambda r: np.tanh(SPREAD * r + 0.1),
        True,
    ),
    "current with gains": Example(
        lambda: Current(gain=SPREAD), lambda h, r: [h - r], lambda r: np.tanh(SPREAD * r), True
    ),
    "timescales": Example(lambda: Current(timescale=SPREAD), lambda h, r: [(h - r) / SPREAD], np.tanh, False),
    "rate": Example(
        lambda: Rate("sigmoid", timescale=0.7, gain=2, bias=SPREAD - 1),
        lambda h, r: [(sigmoid(2 * h + SPREAD - 1) - r) / 0.7],
        first,
        True,
    ),
    "adapting": Example(
        lambda: Adapting(Current(), 0.5, 3),
        lambda h, r, a: [h - a - r, (0.5 * r - a) / 3],
        tanh_of_first,
        True,
    ),
    "adapting to its rate": Example(
        lambda: Adapting(Current(), SPREAD, 3, follows="rate"),
        lambda h, r, a: [h - a - r, (SPREAD * np.tanh(r) - a) / 3],
        tanh_of_first,
        False,
    ),
    "adapting rate": Example(
        lambda: Adapting(Rate(), 0.5, 3),
        lambda h, r, a: [np.tanh(h - a) - r, (0.5 * r - a) / 3],
        first,
        False,
    ),
    "filtered": Example(
        lambda: Filtered(Current(), 1.5, order=2),
        lambda h, r, s, u: [u - r, (h - s) / 0.75, (s - u) / 0.75],
        tanh_of_first,
        True,
    ),
    "depressing": Example(
        lambda: Depressing(Current("sigmoid"), 0.4, 2),
        lambda h, r, x: [h - r, (1 - x) / 2 - 0.4 * x * sigmoid(r)],
        lambda r, x: sigmoid(r),
        False,
        lambda r, x: x * sigmoid(r),
    ),
    "all three": Example(
        lambda: Adapting(Filtered(Depressing(Rate("sigmoid"), 0.4, 2), 0.5), 0.3, 3, follows="rate"),
        lambda h, r, x, s, a: [
            sigmoid(s) - r,
            (1 - x) / 2 - 0.4 * x * r,
            (h - a - s) / 0.5,
            (0.3 * r - a) / 3,
        ],
        first,
        False,
        lambda r, x, s, a: x * r,
    ),
    "oscillator": Example(
        Oscillator, lambda h, v, w: [v - v**3 / 3 - w + h, (v - w / 2) / 10], tanh_of_first, False
    ),
    "two paths": Example(
        TwoPaths, lambda h, f, s: [np.tanh(h) - f + s / 4, (sigmoid(h) - s) / 3], lambda f, s: f - s / 2, True
    ),
}


def derivative(example, weight, state, drive=0.0):
    variables = state.reshape(-1, weight.shape[-1])
    return np.concatenate(
        example.equations(weight @ (example.output or example.rate)(*variables) + drive, *variables)
    )


def numerical_jacobian(function, state):
    """By a complex step, which has no rounding error."""
    return np.stack([function(state + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(state))], 1)
