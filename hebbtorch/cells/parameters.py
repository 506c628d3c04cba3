"""The parameters of the built-in cells."""

from typing import TypeAlias

import torch
from torch import Tensor, nn

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._defaults import is_default
from hebbtorch._parameters import hold

Parameter: TypeAlias = Tensor | float
"""A parameter of a built-in cell, such as `cell.timescale`.

One that you passed is a tensor that broadcasts to `(*batch, N)`, and can be trained. One that you left at its
default is a float, and stays fixed.
"""


def hold_parameter(
    cell: nn.Module, name: str, value: ArrayLike, *, positive: bool = False, or_zero: bool = False
) -> None:
    """Keep a number or an array as a frozen parameter of `cell`.

    A value that was left at its default stays a plain number, so `requires_grad_()` trains only what was passed.
    """
    if is_default(value):
        setattr(cell, name, _checks.number(name, value))
        return
    if isinstance(value, bool):
        raise TypeError(
            f"{name}={value} is not a number. Pass a number, or a tensor with one for each neuron."
        )
    # A tensor that was made in inference mode could never enter a Jacobian.
    with torch.inference_mode(False):
        is_floating = isinstance(value, Tensor) and value.is_floating_point()
        values = _checks.tensor(name, value, dtype=None if is_floating else torch.float64)
        if values.numel() == 0:
            raise ValueError(f"{name} is empty. Pass a number, or a tensor with one for each neuron.")
        if positive:
            _checks.positive(name, values.detach().min(), or_zero=or_zero)
        hold(cell, name, values)


def describe(cell: nn.Module, *names: str) -> list[str]:
    """Describe each parameter that was passed, by its value or its shape, for a `repr`."""
    given = {name: value for name in names if isinstance(value := getattr(cell, name), Tensor)}
    return [
        f"{name}={value.item():g}" if value.ndim == 0 else f"{name}=<{' × '.join(map(str, value.shape))}>"
        for name, value in given.items()
    ]
