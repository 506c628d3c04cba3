"""The records that the compiled loop fills in, for a block of saved times."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.recorder import Saved
from hebbtorch.kernels import cache
from hebbtorch.kernels.packed import pack
from hebbtorch.kernels.structures import Product, Records
from hebbtorch.kernels.time_loop import TimeLoop
from hebbtorch.model.populations import Populations
from hebbtorch.model.readout import Readout


class RecordPlan:
    """What the compiled loop needs in order to measure the records `names`.

    The names are among "coordinates", "overlaps", "correlations", "variance" and "population_rates". Overlaps
    and correlations need a `readout`, and population rates need `populations`.
    """

    def __init__(
        self,
        compiled: CompiledEquation,
        names: Collection[str],
        readout: Readout | None = None,
        populations: Populations | None = None,
    ) -> None:
        self.compiled, self.names, self.readout = compiled, names, readout
        self.patterns = 0 if readout is None else readout.presynaptic.shape[-2]
        self.fields: dict[str, Any] = {"patterns": self.patterns}
        if names:
            self.fields["measure"] = cache.address("records.measure", compiled.like.dtype)
        if readout is not None and "overlaps" in names:
            # As on the plain path, a low-rank J takes its overlaps with its own factor `pre`.
            self.fields["basis"] = compiled.operator.pre or self._projecting(readout.basis)
        if readout is not None and "correlations" in names:
            self.fields["seen"] = self._projecting(readout.presynaptic)
        if populations is not None:
            edges = np.array(populations.edges(compiled.neurons), np.int64)
            self.fields |= {"populations": len(populations), "population_edges": edges}

    def _projecting(self, patterns: Tensor) -> Product:
        """The compiled projection on `patterns`. It is that of J if J has packed the same patterns already."""
        factors, nets = self.compiled.equation.coupling.factors, self.compiled.nets
        if factors is not None and patterns is factors.pre and self.compiled.operator.pre is not None:
            return self.compiled.operator.pre
        is_shared = patterns.shape[:-2].numel() == 1
        return pack(patterns if is_shared else patterns.expand(*nets, -1, -1)).projecting

    def blank(self, loop: TimeLoop, count: int) -> tuple[Saved, Records]:
        """Allocate arrays for `count` records, and the structure through which the loop fills them in."""
        shapes = {
            "coordinates": (loop.loop.width,),
            "variance": (),
            "population_rates": (self.fields.get("populations", 0),),
        }
        leading, like = (count, *self.compiled.batch), self.compiled.like
        arrays = {
            name: like.new_empty((*leading, *shapes.get(name, (self.patterns,)))) for name in self.names
        }
        alive = like.new_empty(leading, dtype=torch.bool)
        return Saved(alive, arrays), Records(**self.fields, **arrays, alive=alive, count=count)

    def finished(self, saved: Saved) -> Saved:
        """Divide the correlations by the patterns' standard deviations, which the loop leaves out."""
        if self.readout is not None and "correlations" in self.names:
            saved.values["correlations"] *= self.readout.inverse_deviations
        return saved
