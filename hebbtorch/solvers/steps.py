"""One explicit Runge–Kutta step, as a pure function. Every method and every kind of system goes through it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hebbtorch.solvers.tableaus import Tableau


class Step(NamedTuple):
    """The step's result `y`, and the derivative at each of its stages."""

    y: Tensor
    derivatives: list[Tensor]


def runge_kutta_step(
    tableau: Tableau,
    derivative: Callable[[int, Tensor], Tensor],
    y: Tensor,
    first: Tensor,
    h: Any,
    columns: Sequence[Tensor] | None = None,
) -> Step:
    """Take one step of length `h` from `y`.

    Args:
        tableau: The method.
        derivative: A function of a stage's index and its state. The stage's time is
            `h · tableau.nodes[stage]` after the step's start.
        y: The state at the start.
        first: The derivative at `y`.
        h: A number, or under `torch.compile` a 0-d tensor.
        columns: The result of `columns_of`, or None. With it, each derivative is added to all later stages in
            one operation, which saves kernel launches on a GPU if the tableau has few zeros.
    """
    derivatives, point, pending = [first], y, y
    for stage, row in enumerate(tableau.rows, 1):
        if columns is None:
            point = combine(y, h, row, derivatives)
        else:
            sums = torch.addcmul(pending, columns[stage - 1], derivatives[-1], value=h)
            point, pending = sums[0], sums[1:]
        if stage < len(tableau.nodes):
            derivatives.append(derivative(stage, point))
    return Step(point, derivatives)


def columns_of(tableau: Tableau, like: Tensor) -> list[Tensor]:
    """For each derivative, its weights in all later rows, shaped to multiply a state like `like`."""
    rows = tableau.rows
    return [
        like.new_tensor([row[k] for row in rows[k:]]).view(-1, *[1] * like.ndim) for k in range(len(rows))
    ]


def combine(y: Tensor, h: float | Tensor, weights: Sequence[float], derivatives: Sequence[Tensor]) -> Tensor:
    """y + h Σ weight · derivative."""
    for weight, derivative in zip(weights, derivatives, strict=True):
        if weight:
            y = (
                y + h * weight * derivative
                if isinstance(h, Tensor)
                else torch.add(y, derivative, alpha=h * weight)
            )
    return y


def amplification(tableau: Tableau, z: Tensor) -> Tensor:
    """The method's stability function: the factor by which a step multiplies y if dy/dt = λy and z = hλ."""
    return runge_kutta_step(tableau, lambda _, y: z * y, torch.ones_like(z), z, 1).y
