"""White noise for fixed steps, which a later run can take up where it stopped."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _seeding
from hebbtorch.kernels import UnavailableError


class Noise:
    """A stream for each member, which gives one row of standard normal numbers for each step of the grid.

    A torch `generator` may draw them all instead. A run may end within a step. `unfinished` then has that step's row, how
    long it has acted, and until when.
    """

    generator: torch.Generator | None = None

    def __init__(
        self, seed: int | None, streams: list[np.random.Generator], generator: torch.Generator | None = None
    ) -> None:
        self.seed, self.streams, self.generator = seed, streams, generator
        self.unfinished: tuple[Tensor, float, float] | None = None

    @classmethod
    def following(
        cls, earlier: Self | None, source: int | torch.Generator | None, members: int, time: float
    ) -> Self:
        """`earlier` goes on, unless another seed or batch asks for new noise. That never repeats an earlier time's."""
        if isinstance(source, torch.Generator):
            drawing = cls(None, [], source)
            drawing.unfinished = None if earlier is None or earlier.generator is None else earlier.unfinished
            return drawing
        if earlier is not None and source in (None, earlier.seed):
            if earlier.generator is not None or len(earlier.streams) == members:
                return earlier.fork()
            source = earlier.seed
        seed = _seeding.resolve(source)
        return cls(seed, _seeding.streams(seed, f"noise from {time!r}" if time else "noise", members))

    def fork(self) -> Self:
        twin = copy.copy(self)
        twin.streams = copy.deepcopy(self.streams)
        if self.generator is not None:
            twin.generator = torch.Generator(self.generator.device).set_state(self.generator.get_state())
        return twin

    def mark(self) -> Callable[[], None]:
        """The function that brings the noise back to where it is now. It is much cheaper than a fork."""
        states, unfinished = [stream.bit_generator.state for stream in self.streams], self.unfinished
        generated = None if self.generator is None else self.generator.get_state()

        def rewind() -> None:
            self.unfinished = unfinished
            for stream, state in zip(self.streams, states, strict=True):
                stream.bit_generator.state = state
            if self.generator is not None and generated is not None:
                self.generator.set_state(generated)

        return rewind

    def rows(self, steps: int, like: Tensor, *, compiled: bool = False, room: Tensor | None = None) -> Tensor:
        """For so many steps, each like `like`. The `compiled` loop gives the same numbers as NumPy, and uses any `room`."""
        if self.generator is not None:
            rows = like.new_empty((steps, *like.shape), device=self.generator.device)
            for row in rows:  # torch's numbers depend on how many are drawn at once
                row.normal_(generator=self.generator)
            return rows.to(like.device)
        draw = functools.partial(_compiled_rows, room=room) if compiled else _seeding.gaussian_rows
        rows = draw(self.streams, steps, like.shape[-1], like.dtype).view(steps, *like.shape)
        return (rows.pin_memory() if like.is_cuda else rows).to(
            like, non_blocking=True
        )  # a GPU need not wait

    def left_at(self, t: float) -> tuple[Tensor, float] | None:
        """The row of a step that was cut short at `t`, and how long it has acted."""
        return self.unfinished[:2] if self.unfinished is not None and self.unfinished[2] == t else None


def _compiled_rows(
    streams: Sequence[np.random.Generator], rows: int, width: int, dtype: torch.dtype, room: Tensor | None
) -> Tensor:
    from hebbtorch.kernels import normals  # it loads LLVM

    try:
        return normals.draw(streams, rows, width, dtype, room)
    except UnavailableError:
        return _seeding.gaussian_rows(streams, rows, width, dtype)


def spread(lengths: np.ndarray, acted: float = 0.0) -> np.ndarray:
    """The weight of a row for so long a time. The parts of a step add up to the whole."""
    return np.sqrt(2 * (acted + lengths)) - np.sqrt(2 * acted)
