"""Input that is given as samples."""

from __future__ import annotations

import numbers

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


class Stimulus:
    """An input that is given as samples in time, to be passed as `input=`.

    Use it for any input that is sampled or that jumps. Each row of `values` applies from its own time until
    the next row's. Before the first row the input is zero, and the last row holds for ever.

    Adaptive and fixed steps both stop at every row, so they keep their order of accuracy and miss no pulse.
    That costs at least one step for each row. Steps of `method="map"` are never split, and each reads the
    input at its start. The times are on the run's clock, so in a continued run they count from the start of
    the first piece.

    Args:
        values: The T rows, of shape `(T, *batch, N)`, or any shape that broadcasts to that after the first
            axis. A floating tensor is not copied, and gradients reach it.
        times: The T increasing times at which the rows start, in the unit of `tau`. A single number is the
            spacing of rows that start at time 0.
        interpolation: `"hold"` keeps each row until the next, and `"linear"` interpolates between rows.

    Attributes:
        values: The rows as a tensor, with time as the first axis.
        times: The time at which each row starts, `(T,)`, in float64 on the CPU.
        interpolation: `"hold"` or `"linear"`.

    Examples:
        A pulse of length τ charges an uncoupled neuron to 1 − 1/e:

        >>> pulse = ht.Stimulus([[1.0], [0.0]], times=[1, 2])
        >>> pulse([0.5, 1.5, 2.5]).flatten().tolist()
        [0.0, 1.0, 0.0]
        >>> run = ht.simulate(ht.DenseNetwork([[0.0]], tau=1), [0.0], 2, input=pulse)
        >>> round(run.final.item(), 3)
        0.632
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
        """Evaluate the input.

        Args:
            time: One time, or an array of times.

        Returns:
            The input at each time, with the shape of `time` followed by that of one row.
        """
        t = _checks.tensor("time", time, dtype=torch.float64, device="cpu")
        row = torch.searchsorted(self.times, t.contiguous(), right=True) - 1
        current = row.clamp_min(0)
        following = (row + 1).clamp_max(len(self.times) - 1)

        def column(numbers: Tensor) -> Tensor:
            return numbers.reshape(t.shape + (1,) * (self.values.ndim - 1)).to(self.values)

        value = self.values[current]
        if self.interpolation == "linear":
            gap = self.times[following] - self.times[current]
            fraction = torch.where(gap > 0, (t - self.times[current]) / gap.where(gap > 0, 1), 0)
            value = value.lerp(self.values[following], column(fraction))
        return value * column(row >= 0)

    def __repr__(self) -> str:
        span = f"{self.times[0]:g} to {self.times[-1]:g}"
        return f"Stimulus(values={tuple(self.values.shape)}, times={span}, {self.interpolation})"


def _start_times(times: float | ArrayLike, rows: int) -> Float[Tensor, " row"]:
    """Check the argument `times`, and return the time at which each row starts."""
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
