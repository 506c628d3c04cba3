"""An input as the solvers see it: in the network's dtype, and with time in units of τ."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch.dynamics.input_probe import InputProbe
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.model.network import Network
from hebbtorch.solvers.clock import tidy


class Drive(ABC):
    """An input as a function of time.

    Attributes:
        sample: One of its values, or None where there is no input.
        breaks: The times at which it may jump or bend, where it has the value that follows.
        latest: Its last value, if it may also jump at other times.
        table: Its rows, if it is made of some. A constant has one, and no breaks.
    """

    sample: Tensor | None
    breaks: Sequence[float] = ()
    latest: Tensor | None = None
    table: Tensor | None = None
    is_constant = is_linear = False

    @abstractmethod
    def __call__(self, t: float) -> Tensor | None: ...

    def sensitivity(self, times: Sequence[float]) -> Tensor | None:
        """As `System.input_sensitivity`."""
        return None

    def rows_between(self, first: int, last: int) -> tuple[int, Tensor | None]:
        """The rows of `table` that bear on those pieces, and the place of the first."""
        return 0, self.table

    def terms(self, pieces: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Its values at those times within those pieces, as a sum of rows of `table` times weights."""
        return [] if self.table is None else [(np.zeros(times.shape, np.int64), np.ones(times.shape))]


class ConstantDrive(Drive):
    is_constant = True

    def __init__(self, value: Tensor | None) -> None:
        self.sample, self.table = value, None if value is None else value[None]

    def __call__(self, t: float) -> Tensor | None:
        return self.sample


class FunctionDrive(Drive):
    """A user's function, which is called with times from `start` to `end` and no others."""

    def __init__(
        self, function: Callable[[Tensor], ArrayLike], net: Network, start: float, end: float
    ) -> None:
        self.function, self.start, self.end = function, start, end
        self.tau, self.dtype, self.device, self.takes_float64 = net.tau, net.dtype, net.device, True
        self.sample = _checks.tensor("input", self._value(start), dtype=net.dtype, device=net.device)
        self.latest, self.probe = self.sample.detach(), InputProbe(self._raw, self._cast)

    def __call__(self, t: float) -> Tensor:
        value = self._cast(self._raw(t))
        self.latest = value.detach()
        return value

    def sensitivity(self, times: Sequence[float]) -> Tensor | None:
        return self.probe.error(times)

    def _raw(self, t: float) -> ArrayLike:
        return self._value(min(max(tidy(t * self.tau), self.start), self.end))

    def _cast(self, value: ArrayLike) -> Tensor:
        return _checks.tensor("input", value, dtype=self.dtype, device=self.device, finite=False)

    def _value(self, time: float) -> ArrayLike:
        if self.takes_float64:
            try:
                return self.function(torch.full((), time, dtype=torch.float64, device=self.device))
            except RuntimeError:  # as from a float32 module that is given the time
                if self.dtype == torch.float64:
                    raise
                self.takes_float64 = False
        inside = np.float32(time)
        if not self.start <= float(inside) <= self.end:
            inside = np.nextafter(inside, np.float32((self.start + self.end) / 2))
        return self.function(torch.full((), float(inside), dtype=torch.float32, device=self.device))


class SampledDrive(Drive):
    """Each row of `table` holds from its break to the next, or with `is_linear` leads to the next row. Piece k starts at break k − 1."""

    table: Tensor

    def __init__(self, table: Tensor, breaks: Sequence[float], *, is_linear: bool = False) -> None:
        self.table, self.sample, self.breaks, self.is_linear = table, table[0], breaks, is_linear
        self._is_differentiated = _checks.differentiated(table)

    @classmethod
    def of(cls, stimulus: Stimulus, net: Network, start: float, end: float) -> Self:
        """The rows that bear on the times from `start` to `end`."""
        first, last = torch.searchsorted(stimulus.times, stimulus.times.new_tensor([start, end])).tolist()
        used = slice(max(first - 2, 0), last + 2)
        values = _checks.tensor("input", stimulus.values[used], dtype=net.dtype, device=net.device)
        return cls(
            values, (stimulus.times[used] / net.tau).tolist(), is_linear=stimulus.interpolation == "linear"
        )

    @cached_property
    def rows(self) -> Sequence[Tensor]:
        """With an index for each row, the backward pass would fill an array of all rows for each of them."""
        with torch.set_grad_enabled(self._is_differentiated):
            return self.table.unbind()

    def __call__(self, t: float) -> Tensor:
        row = bisect.bisect_right(self.breaks, t) - 1
        if row < 0:
            return self.rows[0] * 0
        if not self.is_linear or row + 1 == len(self.rows):
            return self.rows[row]
        before, after = self.breaks[row : row + 2]
        return self.rows[row].lerp(self.rows[row + 1], (t - before) / (after - before))

    def rows_between(self, first: int, last: int) -> tuple[int, Tensor | None]:
        first, last = max(first - 1, 0), last + 1
        is_most = 2 * (last - first) > len(self.table) or not self._is_differentiated
        return (0, self.table) if is_most else (first, torch.stack(list(self.rows[first:last])))

    @cached_property
    def _break_times(self) -> np.ndarray:
        return np.array(self.breaks)

    def terms(self, pieces: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces = np.broadcast_to(pieces, times.shape)
        row, has_begun = np.maximum(pieces - 1, 0), (pieces > 0).astype(float)
        if not self.is_linear:
            return [(row, has_begun)]
        following, breaks = np.minimum(pieces, len(self.table) - 1), self._break_times
        gaps = np.where(following > row, breaks[following] - breaks[row], np.inf)
        share = np.clip((times - breaks[row]) / gaps, 0, 1)
        return [(row, has_begun - share), (following, share)]
