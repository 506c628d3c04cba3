"""The runs on which `time_loop` sets hebbtorch beside JAX, as arrays that both sides start from. Time is in units of τ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

GAMMA = 1.5


@dataclass(frozen=True)
class Problem:
    """`kind` names the function on each side. `shape` is that of the patterns, or of J if it is square."""

    kind: str
    shape: tuple[int, ...]
    duration: float
    dt: float = 0.0
    save_every: float = 0.5
    cell: str = "current"
    noise: float = 0.0
    states: int = 0  # so many random starts, in place of the first pattern

    def _normal(self, seed: int, *shape: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal(shape, np.float32)

    @cached_property
    def patterns(self) -> np.ndarray:
        drawn = self._normal(0, *self.shape)
        return drawn * np.float32(2 / self.shape[-1] ** 0.5) if self.kind == "exponent" else np.sign(drawn)

    @cached_property
    def start(self) -> np.ndarray:
        if self.states or self.kind == "exponent":
            return self._normal(1, *[self.states] * bool(self.states), self.shape[-1])
        return np.tanh(self.patterns[..., 0, :]) if self.cell == "rate" else self.patterns[..., 0, :].copy()

    @cached_property
    def rows(self) -> np.ndarray:
        """Of a stimulus, one for each step."""
        return self._normal(2, round(self.duration / self.dt), self.shape[-1])


PROBLEMS = {
    "The default recall": Problem("adaptive", (30, 40, 4000), 150),
    "The same in the rate form": Problem("adaptive", (30, 40, 4000), 150, cell="rate"),
    "The same with noise, 600 Euler steps": Problem("noisy", (30, 40, 4000), 30, 0.05, noise=0.1),
    "N = 600, P = 12, adaptive, 3,000τ": Problem("adaptive", (12, 600), 3000),
    "The same with noise, 40,000 Euler steps": Problem("noisy", (12, 600), 2000, 0.05, noise=0.1),
    "N = 1,000, P = 20, RK4, a stimulus of 5,000 rows": Problem("stimulus", (20, 1000), 500, 0.1),
    "Dense N = 200, the top exponent, 5,000 RK4 steps": Problem("exponent", (200, 200), 500, 0.1, 2.0),
    "The gradient to 8 patterns of N = 256, through 500 Euler steps of 32 states": Problem(
        "gradient", (8, 256), 25, 0.05, states=32
    ),
    "A user's cell with two variables, N = 800, P = 16, 5,000 RK4 steps": Problem(
        "own_cell", (16, 800), 500, 0.1, cell="own"
    ),
}
