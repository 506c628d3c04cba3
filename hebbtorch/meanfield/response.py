"""A cell whose variables respond linearly to the field, as a filter from the field to its current."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from hebbtorch.cells import Cell
from hebbtorch.cells.alike import frozen_copy_on_host
from hebbtorch.cells.base import at_rest, derivatives
from hebbtorch.cells.linearization import Linearization
from hebbtorch.cells.structure import Dependence, Structure


@dataclass(frozen=True, eq=False)
class Response:
    """dx/dt = `state` x + `input` · field. The current is the first variable, and noise enters there too."""

    state: np.ndarray
    input: np.ndarray

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self.state) == 1:
            return self.state.astype(complex), np.ones((1, 1))
        triangle, basis = scipy.linalg.schur(self.state, "complex")
        return triangle, basis

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of `state`."""
        return self._schur[0].diagonal()

    def _to_current(self, s: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The first entry of (s − A)⁻¹ source, by back substitution for all s at once."""
        triangle, basis = self._schur
        solved = np.empty((*np.shape(s), len(source)), complex)
        for row, entry in reversed(list(enumerate(basis.conj().T @ source))):
            solved[..., row] = (entry + solved[..., row + 1 :] @ triangle[row, row + 1 :]) / (
                s - triangle[row, row]
            )
        return solved @ basis[0]

    def transfer(self, s: np.ndarray) -> np.ndarray:
        """The transfer function χ(s) from the field to the current. It is 1/(1 + s) for a leaky integrator."""
        return self._to_current(s, self.input)

    def growth_rate(self, loops: np.ndarray) -> np.ndarray:
        """The largest Re s that solves χ(s) λ = 1, for each λ in `loops`."""
        feedback = np.outer(self.input, np.arange(len(self.input)) == 0)
        return np.linalg.eigvals(self.state + loops[:, None, None] * feedback).real.max(-1)

    @cached_property
    def quickness(self) -> float:
        """The bandwidth: the highest frequency that passes with half the peak power, as a power of two."""
        frequencies = 2.0 ** np.arange(-20, 20, 0.25)
        power = np.abs(self.transfer(1j * frequencies)) ** 2
        return float(2.0 ** round(math.log2(frequencies[power >= power.max() / 2].max())))

    def noise_spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """The power spectrum of the current under noise of strength 1."""
        return 2 * np.abs(self._to_current(1j * frequencies, np.eye(len(self.state))[0])) ** 2

    @cached_property
    def _noise_covariances(self) -> np.ndarray:
        """The stationary covariance of the current with each variable, under noise of strength 1."""
        diffusion = np.diag(2.0 * (np.arange(len(self.state)) == 0))
        return np.asarray(scipy.linalg.solve_continuous_lyapunov(self.state, -diffusion)[:, 0])

    @property
    def noise_variance(self) -> float:
        return float(self._noise_covariances[0])

    def noise_autocovariance(self, step: float, count: int) -> np.ndarray:
        """The current's autocovariance under noise of strength 1, at `count` lags that are `step` apart."""
        columns, advance = self._noise_covariances[:, None], scipy.linalg.expm(step * self.state)
        while columns.shape[1] < count:
            columns, advance = np.hstack([columns, advance @ columns]), advance @ advance
        return columns[0, :count]


LEAKY = Response(-np.ones((1, 1)), np.ones(1))


class CellOutput(nn.Module):
    """What a cell sends, as a function of how far its current is from `centre`. It stands in for Φ."""

    def __init__(self, cell: Cell, centre: float) -> None:
        super().__init__()
        self.cell, self.centre = cell, centre

    def forward(self, currents: Tensor) -> Tensor:
        return self.cell.output(currents + self.centre, *at_rest(self.cell, currents)[1:])


def nonlinearity(cell: Cell) -> str | None:
    """Why this cell's current is not Gaussian under a Gaussian field, as a clause, or None if it is."""
    structure = Structure(frozen_copy_on_host(cell), _one_neuron())
    if max(structure.state, structure.input) == Dependence.STATE:
        return f"the variables of {type(cell).__name__} do not answer the field linearly"
    if structure.sent != (0,):
        return f"the output of {type(cell).__name__} is not a function of its first variable alone"
    return None


def is_leaky_integrator(cell: Cell) -> bool:
    return Structure(frozen_copy_on_host(cell), _one_neuron()).is_leaky_integrator


@torch.no_grad()
def as_filter(cell: Cell) -> tuple[Response, CellOutput]:
    """Split a cell that has no `nonlinearity` into its linear response and its output function.

    Currents count from where they settle without a field.
    """
    cell, like = frozen_copy_on_host(cell), _one_neuron()
    rest = at_rest(cell, like)
    blocks = Linearization(cell, like)(like, rest)
    response = Response(blocks.state.reshape(len(rest), -1).numpy(), blocks.input.flatten().numpy())
    if (slowest := response.poles.real.max()) > -1e-12:
        raise ValueError(
            f"Left alone, {type(cell).__name__} does not come to rest: it has a mode with the growth rate {slowest:.3g}. "
            "So it has no steady state."
        )
    drift = torch.cat([each.flatten() for each in derivatives(cell, like, rest)]).numpy()
    return response, CellOutput(cell, rest[0].item() - np.linalg.solve(response.state, drift)[0])


def _one_neuron() -> Tensor:
    return torch.zeros(1, dtype=torch.float64, device="cpu")
