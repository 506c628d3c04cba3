"""A trajectory together with tangent vectors, as one system for the solver core."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch import _memory, _seeding
from hebbtorch.cells.structure import Dependence
from hebbtorch.couplings.base import SPECTRUM
from hebbtorch.dynamics.inputs import Start
from hebbtorch.dynamics.systems import NetworkSystem, NeuronSystem
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network
from hebbtorch.solvers.fixed_steps import FixedStepper
from hebbtorch.solvers.system import System
from hebbtorch.spectra.linearizer import linearizer_of
from hebbtorch.spectra.of_cells import ReducedJacobian

_WORKING_COPIES = 12  # of the tangent vectors, during one Runge–Kutta step


def system_with_whole_vectors(equation: Equation, start: Start) -> NetworkSystem:
    """Build a system whose tangent vectors are in the state's own coordinates, so that a user can read them."""
    system = NeuronSystem(equation, start)
    system.linearizer = linearizer_of(equation, whole=True)
    return system


def count_exponents_to_compute(net: Network) -> int:
    """Count the tangent vectors that the whole spectrum needs. The other exponents follow from the cell alone."""
    return linearizer_of(equation_of(net, SPECTRUM)).without_state_along_run(net.batch_shape).width


class TangentSystem(System):
    """A system whose coordinates are those of the `base` system, and then `count` tangent vectors of `width` numbers each.

    The vectors are in the Jacobian's own coordinates, which for a low-rank J are few. The other directions are
    `omitted`, and follow the cell's own dynamics.
    """

    has_tangents = True

    def __init__(self, base: NetworkSystem, k: int, seed: int | None) -> None:
        self.base, self.breaks = base, base.breaks
        self.noise_like, self.decay_rate = base.noise_like, base.decay_rate
        batch, self.split = base.start.shape[:-1], base.start.shape[-1]
        self.jacobian = jacobian = base.linearizer.without_state_along_run(batch)
        self.count, self.width, self.omitted = min(k, jacobian.width), jacobian.width, jacobian.omitted
        shape, limits = (self.count, self.width), torch.finfo(base.start.dtype)
        # The vectors have lost rank if the part of one that is orthogonal to those before it is below the share
        # `rounding` of that vector, or below the size `least`.
        self.rounding, self.least = 20 * limits.eps, limits.tiny / limits.eps
        _memory.require(
            "Tangent vectors", (*batch, *shape), base.start, "Lower k or the batch.", _WORKING_COPIES
        )
        vectors = _seeding.sample(_seeding.gaussian, seed, "tangents", batch, shape, base.start)
        self.start = self.orthonormalize(torch.cat([base.start, vectors.flatten(-2)], -1))[0]

    @property
    def reduced_block(self) -> Tensor | None:
        """The cell's block A if the vectors are in the coupling's coordinates, or None if they are in the state's own."""
        equation = self.base.equation
        is_same = (
            equation.coupling.factors is None and equation.linearization.structure.input is Dependence.NOTHING
        )
        return self.jacobian.block if isinstance(self.jacobian, ReducedJacobian) and not is_same else None

    def _parts(self, y: Tensor) -> tuple[Tensor, Float[Tensor, "*batch count width"]]:
        return y[..., : self.split], y[..., self.split :].view(*y.shape[:-1], self.count, self.width)

    def vectors(self, y: Tensor) -> Float[Tensor, "*batch count width"]:
        return self._parts(y)[1]

    def state(self, y: Tensor) -> Tensor:
        return self.base.state(y[..., : self.split])

    def size(self, y: Tensor) -> Tensor:
        return self.base.size(y[..., : self.split])

    def eigenvalues(self, t: float, y: Tensor, members: Tensor) -> Tensor | None:
        return self.base.eigenvalues(t, y[..., : self.split], members)

    def directional_derivative(self, t: float, y: Tensor, derivative: Tensor, h: float) -> Tensor:
        return self.base.directional_derivative(t, y[..., : self.split], derivative[..., : self.split], h)

    def add_noise(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        return torch.cat([self.base.add_noise(y[..., : self.split], row, weight), y[..., self.split :]], -1)

    def input_at(self, t: float) -> Tensor | None:
        return self.base.input_at(t)

    def derivative(self, t: float, y: Tensor) -> Tensor:
        return self.derivative_with_input(t, y, self.input_at(t))

    def derivative_with_input(self, t: float, y: Tensor, input: Tensor | None) -> Tensor:
        state, vectors = self._parts(y)
        derivative, jacobian = self.base.with_jacobian(t, state, input)
        return torch.cat([derivative, jacobian.matvec(vectors).flatten(-2)], -1)

    def orthonormalize(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Take a QR step. Return the new coordinates, ln|Rᵢᵢ| for each vector, and whether the vectors kept their rank."""
        state, vectors = self._parts(y)
        q, r = torch.linalg.qr(vectors.mT)
        growth = r.diagonal(dim1=-2, dim2=-1).abs()
        noise = (self.rounding * r.abs().amax(-2)).clamp_min(self.least)
        return torch.cat([state, q.mT.flatten(-2)], -1), growth.log(), (growth > noise).all(-1)

    def stiffness(self, t: float) -> float:
        """Estimate the largest ‖1 + D‖₂ in the batch, which bounds every growth rate."""
        base = self.base
        return float(
            base.linearizer.stiffness(t, base.state(base.start), base.input_for_jacobian(t)).nan_to_num(0)
        )


class Growth(NamedTuple):
    """What some QR steps found: ln|Rᵢᵢ|, whether the vectors had kept their rank, and which members had not diverged."""

    logs: Float[Tensor, "step *batch count"]
    kept_rank: Bool[Tensor, "step *batch"]
    alive: Bool[Tensor, "step *batch"]


def grow(
    stepper: FixedStepper, system: TangentSystem, points: np.ndarray, progress: Callable[[float], object]
) -> Growth:
    """Run to each of those points of the grid, and take a QR step there."""
    found = []
    for point in points.tolist():
        stepper.y, logs, kept_rank = system.orthonormalize(stepper.advance_to(point))
        found.append((logs.double(), kept_rank, stepper.alive))
        progress(stepper.t)
    return Growth(*map(torch.stack, zip(*found, strict=True)))
