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
from hebbtorch.solvers.clock import round_time


class Drive(ABC):
    """An input as a function of time.

    The breaks divide time into pieces: piece 0 lies before the first break, and piece k starts at break k −
    1.

    Attributes:
        sample: One of the input's values, which shows its shape. None means that there is no input.
        breaks: The times at which the input may jump or bend. At a break it already has the later value.
        latest: For a user's function, which may jump at unknown times, its most recent value. Otherwise None.
        table: The rows of a sampled input. A constant has one row and no breaks, and a function has None.
    """

    sample: Tensor | None
    breaks: Sequence[float] = ()
    latest: Tensor | None = None
    table: Tensor | None = None
    is_constant = is_linear = False

    @abstractmethod
    def __call__(self, t: float) -> Tensor | None:
        """The input at time `t`, or None if there is none."""

    def sensitivity(self, times: Sequence[float]) -> Tensor | None:
        """How the input changes with its trainable parameters. See `System.input_sensitivity`."""
        return None

    def rows_between(self, first: int, last: int) -> tuple[int, Tensor | None]:
        """Return an index and the rows of `table` from there on that cover the pieces `first` to `last`."""
        return 0, self.table

    def terms(self, pieces: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Express the input at `times`, which lie in `pieces`, as a weighted sum of rows of `table`.

        Each term of the sum is a pair (row indices, weights), with an entry for each time.
        """
        return [] if self.table is None else [(np.zeros(times.shape, np.int64), np.ones(times.shape))]


class ConstantDrive(Drive):
    """A constant input, or no input."""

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
        self.tau, self.dtype, self.device = net.tau, net.dtype, net.device
        self.takes_float64 = True
        self.sample = _checks.tensor("input", self._value(start), dtype=net.dtype, device=net.device)
        self.latest = self.sample.detach()
        self.probe = InputProbe(self._raw, self._cast)

    def __call__(self, t: float) -> Tensor:
        value = self._cast(self._raw(t))
        self.latest = value.detach()
        return value

    def sensitivity(self, times: Sequence[float]) -> Tensor | None:
        return self.probe.error(times)

    def _raw(self, t: float) -> ArrayLike:
        return self._value(min(max(round_time(t * self.tau), self.start), self.end))

    def _cast(self, value: ArrayLike) -> Tensor:
        return _checks.tensor("input", value, dtype=self.dtype, device=self.device, finite=False)

    def _value(self, time: float) -> ArrayLike:
        """Call the function with a float64 time. If it cannot take that, use float32 from then on."""
        if self.takes_float64:
            try:
                return self.function(torch.full((), time, dtype=torch.float64, device=self.device))
            except RuntimeError:  # as from a float32 module that is given the time
                if self.dtype == torch.float64:
                    raise
                self.takes_float64 = False
        rounded = np.float32(time)
        if not self.start <= float(rounded) <= self.end:  # rounding has left the run's span
            rounded = np.nextafter(rounded, np.float32((self.start + self.end) / 2))
        return self.function(torch.full((), float(rounded), dtype=torch.float32, device=self.device))


class SampledDrive(Drive):
    """A sampled input. Row k of `table` holds from break k to the next, or leads linearly to row k + 1."""

    table: Tensor

    def __init__(self, table: Tensor, breaks: Sequence[float], *, is_linear: bool = False) -> None:
        self.table = table
        self.sample = table[0]
        self.breaks = breaks
        self.is_linear = is_linear
        self._is_differentiated = _checks.differentiated(table)

    @classmethod
    def of(cls, stimulus: Stimulus, net: Network, start: float, end: float) -> Self:
        """Convert the part of `stimulus` that covers the times from `start` to `end`."""
        first, last = torch.searchsorted(stimulus.times, stimulus.times.new_tensor([start, end])).tolist()
        used = slice(max(first - 2, 0), last + 2)
        values = _checks.tensor("input", stimulus.values[used], dtype=net.dtype, device=net.device)
        return cls(
            values, (stimulus.times[used] / net.tau).tolist(), is_linear=stimulus.interpolation == "linear"
        )

    @cached_property
    def rows(self) -> Sequence[Tensor]:
        """The table split into rows, once.

        If each row were indexed on its own, the backward pass would fill a whole table of gradients for each.
        """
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
        # Stacking some rows only pays if it spares the backward pass most of the table.
        use_whole_table = 2 * (last - first) > len(self.table) or not self._is_differentiated
        return (0, self.table) if use_whole_table else (first, torch.stack(list(self.rows[first:last])))

    @cached_property
    def _break_times(self) -> np.ndarray:
        return np.array(self.breaks)

    def terms(self, pieces: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces = np.broadcast_to(pieces, times.shape)
        row, has_begun = np.maximum(pieces - 1, 0), (pieces > 0).astype(float)
        if not self.is_linear:
            return [(row, has_begun)]
        following = np.minimum(pieces, len(self.table) - 1)
        breaks = self._break_times
        gaps = np.where(following > row, breaks[following] - breaks[row], np.inf)
        share = np.clip((times - breaks[row]) / gaps, 0, 1)
        return [(row, has_begun - share), (following, share)]
