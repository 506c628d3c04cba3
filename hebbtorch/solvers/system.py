"""All that a solver asks of a differential equation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor


class System(ABC):
    """The equation dy/dt = derivative(t, y), for a batch of independent members. y is (*batch, coordinates).

    A subclass needs only `start` and `derivative`. The other hooks let it tell the solver more, so that steps
    are judged better.

    Attributes:
        start: y at the first time.
        breaks: The increasing times at which the derivative may jump or bend. No step crosses one.
        offset: The size of any constant part of the state that `y` leaves out.
        decay_rate: The decay rate of a mode that the system is known to have, or 0.
        has_tangents: Whether `y` carries tangent vectors, which can grow while the state rests.
        noise_like: A tensor with the shape of one step's random numbers, or None without noise.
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
        """Look up the input at `t`. This part of the derivative needs Python, so it cannot be compiled."""
        return None

    def derivative_with_input(self, t: Any, y: Tensor, input: Tensor | None) -> Tensor:
        """Compute `derivative` for an input from `input_at`, in torch's operations alone.

        Under `torch.compile`, `t` is a 0-d tensor.
        """
        return self.derivative(t, y)

    def size(self, y: Tensor) -> Float[Tensor, "*batch"]:
        """The root mean square of the state that `y` describes. `y` may also be a difference of two."""
        return rms(y)

    def error_weights(self, y: Tensor) -> Tensor | None:
        """Weights for the coordinates near `y`, so that large ones do not hide the errors of small ones."""
        return None

    def directional_derivative(self, t: float, y: Tensor, derivative: Tensor, h: float) -> Tensor:
        """How much the `derivative` changes when `y` follows it for the time `h`, with the input held fixed."""
        return self.derivative(t, y + h * derivative) - derivative

    def add_noise(self, y: Tensor, row: Tensor, weight: float) -> Tensor:
        """Return `y` plus one step's noise: the standard normal numbers `row`, scaled by `weight`."""
        return torch.add(y, row, alpha=weight)

    def eigenvalues(
        self, t: float, y: Tensor, members: Bool[Tensor, "*batch"]
    ) -> Complex[Tensor, "member n"] | None:
        """Estimate the outermost eigenvalues of those members' Jacobians, on the CPU, or return None."""
        return None

    def probe_vector(self) -> Tensor | None:
        """A unit tangent vector with a part in every mode, for a `GradientProbe`. None turns that probe off."""
        return None

    def linearized(self, t: float, y: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that applies the Jacobian at `y` to vectors shaped like `probe_vector`."""
        raise NotImplementedError

    def latest_input(self) -> Tensor | None:
        """The input in the last call of `derivative` if it may jump outside `breaks`, and otherwise None."""
        return None

    def input_sensitivity(self, times: Sequence[float]) -> Tensor | None:
        """Measure how that input changes with its parameters, at the `times` of a step's stages.

        Returns the change's integration error in a step of length 1, its size and its rounding error, or None
        if the input has no parameters.
        """
        return None


def rms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=-1) / math.sqrt(values.shape[-1])
