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


class TakenLeg(NamedTuple):
    """A leg of steps that the run has taken.

    Attributes:
        leg: The steps and their noise.
        record_places: For each step, the index of the record that it ends on, or −1.
        start: The state before the first step, (member, coordinate).
    """

    leg: Leg
    record_places: np.ndarray
    start: Any


class Arguments(NamedTuple):
    """The tensors that the states depend on.

    The backward pass uses the same layout for their gradients, and for the flags that say which are wanted.
    """

    start: Any
    rows: Any  # of the input
    constants: Sequence[Any]  # the cell's
    tensors: Sequence[Any]  # the coupling's

    def flat(self) -> list[Any]:
        return [self.start, self.rows, *self.constants, *self.tensors]


@dataclass
class History:
    """The legs that one call of `advance_through` took, with what is needed to take them again.

    Attributes:
        first_row: The index, in the input's whole table, of the first of `Arguments.rows`.
        alive: Which members were finite at each record, or None if all were.
        tape: The tape of a run that has only one leg, so that the backward pass need not repeat it.
    """

    compiled: CompiledEquation
    stepping: Stepping
    loop: TimeLoop
    legs: list[TakenLeg] = field(default_factory=list)
    first_row: int = 0
    alive: Tensor | None = None
    tape: Tape | None = None

    def arguments(self, flat: Sequence[Any]) -> Arguments:
        """Undo `Arguments.flat`."""
        start, rows, *others = flat
        count = len(self.compiled.cell.constants)
        return Arguments(start, rows, others[:count], others[count:])

    def input_terms(self, leg: Leg) -> list[tuple[np.ndarray, np.ndarray]]:
        """The input of each step and stage, as a sum of `Arguments.rows` times weights."""
        times = leg.steps.time[:, None] + leg.steps.length[:, None] * np.array(self.stepping.tableau.nodes)
        terms = self.stepping.drive.terms(leg.steps.piece[:, None], times)
        return [(row - self.first_row, weight) for row, weight in terms]
