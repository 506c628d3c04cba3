"""A compiled run's steps again in torch's own operations, which can be differentiated twice, and can leave out lost members."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hebbtorch.cells.base import join_state
from hebbtorch.dynamics.compiled.history import Arguments, History, Taken
from hebbtorch.solvers.steps import runge_kutta_step


def replay(history: History, legs: Sequence[Taken], given: Arguments) -> Tensor:
    """The states at the records. It follows the trace, since the cell itself may have changed by now."""
    cell, tableau, y = history.compiled.cell, history.stepping.tableau, given.start
    coupling = history.compiled.equation.coupling.with_tensors(given.tensors)
    constants = [each.to(y.dtype) for each in given.constants]
    rows = () if given.rows is None else given.rows.unbind()
    states: list[Tensor] = []

    def parked(values: Tensor) -> Tensor:
        """A member is held at zero from the last record that it lived to see."""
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
        return parked(join_state(cell.evaluate(cell.changes, constants, field, variables)))

    for leg, record_places, _ in legs:
        draws, terms = iter(() if leg.noise is None else leg.noise), history.input_terms(leg)
        for step, h in enumerate(leg.steps.length.tolist()):
            at_stage, y = functools.partial(derivative, terms, step), parked(y)
            y = runge_kutta_step(tableau, at_stage, y, at_stage(0, y), h).y
            if weight := float(leg.noise_weights[step]):
                y = history.stepping.noise_levels.add(y, next(draws), weight)
            if record_places[step] >= 0:
                states.append(parked(y))
    return torch.stack(states)
