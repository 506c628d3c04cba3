"""Convert a leg of fixed steps, which is a batch of consecutive ones, into the compiled loop's table."""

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
    """For each step, the index in the increasing grid `points` of the point that it ends on, or −1."""
    found = points.searchsorted(steps.point + 1).astype(np.int64)
    is_reached = (steps.interval > 0) & (points[np.minimum(found, len(points) - 1)] == steps.point + 1)
    return np.where(is_reached, found, -1)


class Stepping:
    """The method, the input and the noise levels, which all legs of a run share."""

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
        """Describe `leg` for the loop. It has no stability checks until the caller adds them."""
        steps, unused = leg.steps, np.full(len(record_places), -1, np.int64)
        table = structures.Steps(
            count=len(unused),
            times=steps.time,
            lengths=steps.length,
            pieces=steps.piece,
            record_places=record_places,
            check_places=unused,
            noise_places=unused if leg.noise is None else numbered(leg.noise_weights > 0),
        )
        if leg.noise is not None:
            table.noise = leg.noise.contiguous()
            table.noise_weights = leg.noise_weights
            table.levels = self.levels
            table.noisy = np.array(list(self.noise_levels.levels), np.int64)
            table.noisy_count = len(self.noise_levels.levels)
        return table


def numbered(chosen: np.ndarray) -> np.ndarray:
    """Number the True entries of `chosen` from 0, and give the others −1."""
    return np.where(chosen, chosen.cumsum(dtype=np.int64) - 1, -1)
