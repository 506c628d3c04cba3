"""White noise for fixed steps, which a later run can take up where it stopped."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
from torch import Tensor

from hebbtorch import _seeding

_AT_ONCE = 2**21  # numbers


class Noise:
    """A stream for each member, which gives one row of standard normal numbers for each step of the grid.

    A run may end within a step. `unfinished` then has that step's row, how long it has acted, and until when.
    """

    def __init__(self, seed: int, streams: list[np.random.Generator]) -> None:
        self.seed, self.streams = seed, streams
        self.unfinished: tuple[Tensor, float, float] | None = None

    @classmethod
    def following(cls, earlier: Self | None, seed: int | None, members: int, time: float) -> Self:
        """`earlier` goes on, unless another seed or batch asks for new noise. That never repeats an earlier time's."""
        if earlier is not None and seed in (None, earlier.seed):
            if len(earlier.streams) == members:
                return earlier.fork()
            seed = earlier.seed
        seed = _seeding.resolve(seed)
        return cls(seed, _seeding.streams(seed, f"noise from {time!r}" if time else "noise", members))

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.streams = copy.deepcopy(self.streams)
        return twin

    def mark(self) -> Callable[[], None]:
        """The function that brings the noise back to where it is now. It is much cheaper than a fork."""
        states, unfinished = [stream.bit_generator.state for stream in self.streams], self.unfinished

        def rewind() -> None:
            self.unfinished = unfinished
            for stream, state in zip(self.streams, states, strict=True):
                stream.bit_generator.state = state

        return rewind

    def rows(self, steps: int, like: Tensor) -> Iterator[Tensor]:
        """Drawn for several steps at once, and never for more than these."""
        most = max(1, _AT_ONCE // like.numel())
        for done in range(0, steps, most):
            rows = _seeding.gaussian_rows(self.streams, min(most, steps - done), like.shape[-1], like)
            yield from rows.view(-1, *like.shape)

    def left_at(self, t: float) -> tuple[Tensor, float] | None:
        """The row of a step that was cut short at `t`, and how long it has acted."""
        return self.unfinished[:2] if self.unfinished is not None and self.unfinished[2] == t else None


def spread(length: float, acted: float = 0.0) -> float:
    """The weight of a row for so long a time. The parts of a step add up to the whole."""
    return math.sqrt(2 * (acted + length)) - math.sqrt(2 * acted)
