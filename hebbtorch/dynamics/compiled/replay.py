"""Repeat a compiled run's steps in torch's own operations, for gradients that the compiled loop cannot give.

Those are second derivatives, batches of gradients, and gradients of a run in which a member diverged.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hebbtorch.cells.base import join_state
from hebbtorch.dynamics.compiled.history import Arguments, History, TakenLeg
from hebbtorch.solvers.steps import runge_kutta_step


def replay(history: History, legs: Sequence[TakenLeg], given: Arguments) -> Tensor:
    """Return the states at the records. It uses the cell's trace, since the cell may have changed since."""
    cell, tableau, y = history.compiled.cell, history.stepping.tableau, given.start
    coupling = history.compiled.equation.coupling.with_tensors(given.tensors)
    constants = [each.to(y.dtype) for each in given.constants]
    rows = () if given.rows is None else given.rows.unbind()
    states: list[Tensor] = []

    def zero_diverged(values: Tensor) -> Tensor:
        """Zero each member that is found to have diverged at the next record."""
        return (
            values if history.alive is None else torch.where(history.alive[len(states), ..., None], values, 0)
        )

    def derivative(
        terms: list[tuple[np.ndarray, np.ndarray]], step: int, stage: int, state: Tensor
    ) -> Tensor:
        variables = state.unflatten(-1, (len(cell.variables), -1)).unbind(-2)
        field = coupling(*cell.evaluate([cell.output], constants, variables[0], variables))
        for row, weight in terms:
            field = field + float(weight[step, stage]) * rows[row[step, stage]]
        return zero_diverged(join_state(cell.evaluate(cell.changes, constants, field, variables)))

    for leg, record_places, _ in legs:
        draws = iter(() if leg.noise is None else leg.noise)
        terms = history.input_terms(leg)
        for step, h in enumerate(leg.steps.length.tolist()):
            at_stage = functools.partial(derivative, terms, step)
            y = zero_diverged(y)
            y = runge_kutta_step(tableau, at_stage, y, at_stage(0, y), h).y
            if weight := float(leg.noise_weights[step]):
                y = history.stepping.noise_levels.add(y, next(draws), weight)
            if record_places[step] >= 0:
                states.append(zero_diverged(y))
    return torch.stack(states)
