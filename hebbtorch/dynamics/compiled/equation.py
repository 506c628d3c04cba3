"""A cell and a coupling as the compiled loop sees them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._autograd import has_storage
from hebbtorch.cells.base import at_rest, cast, derivatives
from hebbtorch.dynamics.drives import Drive
from hebbtorch.dynamics.pattern_system import PatternSystem
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.kernels import UnavailableError, time_loop
from hebbtorch.kernels.structures import Input, PatternCoordinates
from hebbtorch.kernels.time_loop import TimeLoop
from hebbtorch.kernels.traced import TracedCell
from hebbtorch.model.equation import Equation
from hebbtorch.solvers.tableaus import Tableau


class CompiledEquation:
    """An `Equation` prepared for the compiled loop: its cell is traced, and its J is packed.

    Later edits of the network may not reach it. It raises `UnavailableError` if the loop cannot take the
    equation.

    Args:
        batch: The batch shape of the run.
        inputs: The other tensors that the run depends on, such as its start and its input.
        kind: Which of the cell's functions for tangent vectors to compile, as in `TracedCell.compiled`.

    Attributes:
        is_differentiated: Whether any tensor that the run depends on requires a gradient.
    """

    def __init__(
        self, equation: Equation, batch: torch.Size, inputs: Sequence[Tensor], kind: str | None = None
    ) -> None:
        self.equation, self.batch, self.like = equation, batch, equation.like
        self.nets = equation.coupling.nets
        self.neurons = equation.like.shape[-1]
        given = [*equation.coupling.sources(), *inputs]
        _require_plain(given)
        # With autograd on, the trace shows where a cell turns it off.
        with torch.set_grad_enabled(torch.is_grad_enabled() or kind is not None):
            self.cell = self._trace()
        constants = [each for each in self.cell.constants if isinstance(each, Tensor)]
        _require_plain(constants)
        self.is_differentiated = any(map(_checks.differentiated, [*given, *constants]))
        if (self.is_differentiated or kind is not None) and not self.cell.is_differentiable:
            raise UnavailableError(
                "a part of the cell has a derivative of its own, as an autograd.Function does"
            )
        self.operator = equation.coupling.packed()
        self.structure = time_loop.equations(self.cell, self.operator, batch, kind)

    def _trace(self) -> TracedCell:
        return TracedCell(self._equations, [self.like, *at_rest(self.equation.cell, self.like)])

    def _equations(self, field: Tensor, *variables: Tensor) -> list[Tensor]:
        """The function that is traced: it returns the output, the rate and each variable's derivative."""
        cell = self.equation.cell
        rate = cast(cell.rate(*variables), field)
        output = rate if self.equation.sends_rate else cast(cell.output(*variables), field)
        return [output, rate, *derivatives(cell, field, variables)]

    def cell_fingerprint(self) -> object:
        """Trace the cell again, and return a value that changes if its operations or its constants do."""
        try:
            cell = self._trace()
        except UnavailableError:
            return None
        return cell.listing, [
            each.detach().sum().item() if isinstance(each, Tensor) else each for each in cell.constants
        ]

    def loop_for(self, system: NetworkSystem, tableau: Tableau, **options: Any) -> TimeLoop:
        """Build the `TimeLoop` for `system` and that method. `options` go to its constructor."""
        options |= {"input": self._input(system.drive), "pattern_coordinates": self._coordinates(system)}
        method = time_loop.method(tableau.rows, tableau.nodes)
        return TimeLoop(
            self.structure, self.operator, method, self.nets, self.batch, self.like.dtype, **options
        )

    def _input(self, drive: Drive) -> Input | None:
        if drive.table is None:
            return None
        rows = time_loop.source(drive.table, self.batch, self.neurons)
        breaks = np.array(drive.breaks, float)
        return Input(rows=rows, breaks=breaks, count=len(breaks), is_linear=drive.is_linear)

    def _coordinates(self, system: NetworkSystem) -> PatternCoordinates | None:
        if not isinstance(system, PatternSystem):
            return None
        cue = time_loop.source(system.cue[None], self.batch, self.neurons)
        return PatternCoordinates(cue=cue, floor=system.least_share, lengths=system.lengths.contiguous())

    def by_member(self, values: Tensor) -> Tensor:
        """Flatten the batch axes, from (*batch, n) to (member, n)."""
        return values.detach().reshape(math.prod(self.batch), -1)


def _require_plain(tensors: Sequence[Tensor]) -> None:
    """Raise `UnavailableError` unless all tensors have real storage and no forward-mode tangent."""
    if not all(
        has_storage(each) and torch.autograd.forward_ad.unpack_dual(each).tangent is None for each in tensors
    ):
        raise UnavailableError(
            "torch is tracing or transforming the run, as torch.func and forward-mode derivatives do"
        )
