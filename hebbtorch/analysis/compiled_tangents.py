"""Tangent vectors and their QR steps in the compiled loop. Importing this loads LLVM."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from hebbtorch.analysis.tangents import Growth, TangentSystem
from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.fixed import CompiledFixed
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.kernels import cache
from hebbtorch.kernels.structures import Tangents


class CompiledTangents(CompiledFixed):
    """A fixed-step stepper for a `TangentSystem`, whose steps and QR steps both run in the compiled loop."""

    def __init__(self, compiled: CompiledEquation, system: TangentSystem, *arguments: Any) -> None:
        self.tangents = tangents = Tangents(
            count=system.count,
            width=system.width,
            orthonormalize=cache.address("tangents.orthonormalize", compiled.like.dtype),
            rounding=system.rounding,
            least=system.least,
        )
        if (block := system.reduced_block) is not None:
            structure, variables = compiled.equation.linearization.structure, np.arange(block.shape[-1])
            tangents.block = block.expand(*compiled.batch, -1, -1).contiguous()
            tangents.sent, tangents.driven = (
                np.isin(variables, each) for each in (structure.sent, structure.driven)
            )
        super().__init__(
            compiled, RecordPlan(compiled, ()), system.base, system, *arguments, tangents=tangents
        )

    def grow(self, points: np.ndarray, progress: Callable[[float], object]) -> Growth:
        """Run to each of those points of the grid and take a QR step there, as `tangents.grow` does in plain torch."""
        shape = (len(points), *self.compiled.batch)
        self.tangents.logs = logs = self.y.new_empty((*shape, self.tangents.count), dtype=torch.float64)
        self.tangents.kept_rank = kept_rank = self.y.new_empty(shape, dtype=torch.bool)
        return Growth(logs, kept_rank, self.advance_through_points(points, progress).alive)
