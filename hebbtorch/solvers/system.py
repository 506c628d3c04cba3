"""All that a solver asks of a differential equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor


class System(ABC):
    """dy/dt = derivative(t, y), for a batch of independent members with y of shape (*batch, coordinates).

    Only `start` and `derivative` are needed. The rest lets a system say what it knows, so that steps are judged better.

    Attributes:
        start: y at the first time.
        breaks: The rising times at which the derivative may jump or bend. No step crosses one.
        offset: The size of any part of the state that `y` leaves out.
        decay_rate: That of a mode which the system is known to have, or 0.
        has_tangents: Whether `y` carries tangent vectors, which can grow while the state rests.
        noise_like: A tensor of the shape of one step's random numbers, if the system has noise.
    """

    start: Tensor
    breaks: Sequence[float] = ()
    offset: Tensor | float = 0.0
    decay_rate = 0.0
    has_tangents = False
    noise_like: Tensor | None = None

    @abstractmethod
    def derivative(self, t: float, y: Tensor) -> Tensor: ...

    def input_at(self, t: float) -> Tensor | None:
        """All of the derivative's dependence on time that takes Python to look up."""
        return None

    def derivative_under(self, t: Any, y: Tensor, input: Tensor | None) -> Tensor:
        """`derivative`, given that input, in torch's operations alone. Under `torch.compile` the time is a 0-d tensor."""
        return self.derivative(t, y)

    def size(self, y: Tensor) -> Float[Tensor, "*batch"]:
        """The root mean square of the state that `y`, or a difference of two, stands for."""
        return rms(y)

    def error_weights(self, y: Tensor) -> Tensor | None:
        """Factors on the coordinates, where large ones near `y` would otherwise hide the errors of small ones."""
        return None

    def directional_derivative(self, t: float, y: Tensor, derivative: Tensor, h: float) -> Tensor:
        """How the `derivative` at `y` changes when `y` follows it for the time `h`, while any input stands still."""
        return self.derivative(t, y + h * derivative) - derivative

    def add_noise(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        """`y` after one step's standard normal numbers, `row`, have acted with that `weight`."""
        return torch.add(y, row, alpha=weight)

    def eigenvalues(
        self, t: float, y: Tensor, members: Bool[Tensor, "*batch"]
    ) -> Complex[Tensor, "member n"] | None:
        """Estimates of the outlying eigenvalues of those members' Jacobians, on the CPU, if they can be had."""
        return None

    def probe_vector(self) -> Tensor | None:
        """A unit tangent vector with a share of every mode. Adaptive steps then keep gradients accurate too."""
        return None

    def linearized(self, t: float, y: Tensor) -> Callable[[Tensor], Tensor]:
        """The Jacobian at `y`, as a function of vectors like `probe_vector`."""
        raise NotImplementedError

    def latest_input(self) -> Tensor | None:
        """The input in the last call of `derivative`, if it may jump at times that `breaks` does not know."""
        return None

    def input_sensitivity(self, times: Sequence[float]) -> Tensor | None:
        """How that input changes with its parameters, at a step's stages: its error in a unit step, size and rounding."""
        return None


def rms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1) / math.sqrt(values.shape[-1])
