"""A leg of fixed steps, as the table that the compiled loop walks."""

import numpy as np
import torch

from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.drives import Drive
from hebbtorch.dynamics.noise_levels import NoiseLevels
from hebbtorch.kernels import structures, time_loop
from hebbtorch.solvers.fixed_steps import Leg
from hebbtorch.solvers.grid import Steps
from hebbtorch.solvers.tableaus import Tableau


def places(steps: Steps, points: np.ndarray) -> np.ndarray:
    """For each step, the place among the rising grid `points` of the one that it ends on, or −1."""
    found = points.searchsorted(steps.point + 1).astype(np.int64)
    is_reached = (steps.interval > 0) & (points[np.minimum(found, len(points) - 1)] == steps.point + 1)
    return np.where(is_reached, found, -1)


class Stepping:
    """What all legs of a run share."""

    def __init__(
        self, compiled: CompiledEquation, tableau: Tableau, drive: Drive, noise_levels: NoiseLevels
    ) -> None:
        self.tableau, self.drive, self.noise_levels = tableau, drive, noise_levels
        if noise_levels:
            rows = (
                torch.as_tensor(each, dtype=compiled.like.dtype, device="cpu")
                for each in noise_levels.levels.values()
            )
            self.levels = time_loop.source(
                torch.stack(torch.broadcast_tensors(*rows)), compiled.batch, compiled.neurons
            )

    def table(self, leg: Leg, record_places: np.ndarray) -> structures.Steps:
        steps, none = leg.steps, np.full(len(record_places), -1, np.int64)
        table = structures.Steps(
            count=len(none),
            times=steps.time,
            lengths=steps.length,
            pieces=steps.piece,
            record_places=record_places,
            check_places=none,
            noise_places=none if leg.noise is None else numbered(leg.noise_weights > 0),
        )
        if leg.noise is not None:
            table.noise, table.noise_weights, table.levels = (
                leg.noise.contiguous(),
                leg.noise_weights,
                self.levels,
            )
            table.noisy, table.noisy_count = (
                np.array(list(self.noise_levels.levels), np.int64),
                len(self.noise_levels.levels),
            )
        return table


def numbered(chosen: np.ndarray) -> np.ndarray:
    """The place of each chosen step among those, and −1 for the others."""
    return np.where(chosen, chosen.cumsum(dtype=np.int64) - 1, -1)
