"""Input that is given as samples."""

import numbers

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


class Stimulus:
    """Rows of input, each from its time to the next row's. Pass it as `input=`: solvers stop at every row.

    The last row holds on, and before the first the input is zero. Gradients reach `values`, which is not copied.

    Args:
        values: (T, *batch, N), or anything that broadcasts to it after the first axis.
        times: The step between rows, the first of which is at 0; or the T rising times at which they start.
        interpolation: "hold" keeps each row until the next, and "linear" draws straight lines between them.
    """

    def __init__(self, values: ArrayLike, times: float | ArrayLike, interpolation: str = "hold") -> None:
        self.interpolation = _checks.choice("interpolation", interpolation, ("hold", "linear"))
        typed = isinstance(values, Tensor | np.ndarray)
        self.values = _checks.tensor("values", values, dtype=None if typed else torch.float64)
        if self.values.ndim == 0 or self.values.numel() == 0:
            raise ValueError(f"values has shape {tuple(self.values.shape)}. Pass rows, (T, *batch, N).")
        self.times = _start_times(times, len(self.values))

    @property
    def span(self) -> tuple[float, float]:
        """The times at which the first and the last row start."""
        return float(self.times[0]), float(self.times[-1])

    def __call__(self, time: float | ArrayLike) -> Float[Tensor, "..."]:
        """The input at a time, or at each of an array of times."""
        t = _checks.tensor("time", time, dtype=torch.float64, device="cpu")
        row = torch.searchsorted(self.times, t.contiguous(), right=True) - 1
        this, following = row.clamp_min(0), (row + 1).clamp_max(len(self.times) - 1)

        def column(numbers: Tensor) -> Tensor:
            return numbers.reshape(t.shape + (1,) * (self.values.ndim - 1)).to(self.values)

        value = self.values[this]
        if self.interpolation == "linear":
            gap = self.times[following] - self.times[this]
            share = torch.where(gap > 0, (t - self.times[this]) / gap.where(gap > 0, 1), 0)
            value = value.lerp(self.values[following], column(share))
        return value * column(row >= 0)

    def __repr__(self) -> str:
        span = f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"Stimulus(values={tuple(self.values.shape)}, times={span}, {self.interpolation})"


def _start_times(times: float | ArrayLike, rows: int) -> Float[Tensor, " row"]:
    _checks.refuse_gradient("times", times)
    if isinstance(times, numbers.Number) or getattr(times, "ndim", 1) == 0:
        return torch.arange(rows, dtype=torch.float64, device="cpu") * _checks.positive("times", times)
    starts = _checks.tensor("times", times, dtype=torch.float64, device="cpu").detach().clone()
    if starts.shape != (rows,):
        raise ValueError(
            f"times has shape {tuple(starts.shape)}, but values has {rows} rows. "
            "Pass a time for each row, or one step."
        )
    if len(falls := (starts.diff() <= 0).nonzero()):
        row = int(falls[0])
        raise ValueError(
            f"times does not rise: {starts[row + 1]:g} follows {starts[row]:g} at row {row + 1}. "
            "Sort the rows, and give each a time of its own."
        )
    return starts
