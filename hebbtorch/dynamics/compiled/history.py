"""What a differentiated run in the compiled loop keeps for its backward pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.legs import Stepping
from hebbtorch.kernels.structures import Tape
from hebbtorch.kernels.time_loop import TimeLoop
from hebbtorch.solvers.fixed_steps import Leg


class Taken(NamedTuple):
    """A leg, the place of the record that each of its steps ends on, and the state at its start, as (member, coordinate)."""

    leg: Leg
    record_places: np.ndarray
    start: Any


class Arguments(NamedTuple):
    """All that the states depend on. The same shape holds their gradients, and whether those are wanted."""

    start: Any
    rows: Any  # of the input
    constants: Sequence[Any]  # the cell's
    tensors: Sequence[Any]  # the coupling's

    def flat(self) -> list[Any]:
        return [self.start, self.rows, *self.constants, *self.tensors]


@dataclass
class History:
    """The legs between two returns to the user's code.

    Attributes:
        first_row: The place in the input's table of the first of `Arguments.rows`.
        alive: For each record, if some member was lost.
        tape: That of a run of one leg, which need not be taken again.
    """

    compiled: CompiledEquation
    stepping: Stepping
    loop: TimeLoop
    legs: list[Taken] = field(default_factory=list)
    first_row: int = 0
    alive: Tensor | None = None
    tape: Tape | None = None

    def arguments(self, flat: Sequence[Any]) -> Arguments:
        start, rows, *others = flat
        count = len(self.compiled.cell.constants)
        return Arguments(start, rows, others[:count], others[count:])

    def input_terms(self, leg: Leg) -> list[tuple[np.ndarray, np.ndarray]]:
        """The input of each step and stage, as a sum of `Arguments.rows` times weights."""
        times = leg.steps.time[:, None] + leg.steps.length[:, None] * np.array(self.stepping.tableau.nodes)
        terms = self.stepping.drive.terms(leg.steps.piece[:, None], times)
        return [(row - self.first_row, weight) for row, weight in terms]
