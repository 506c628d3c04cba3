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
    """The source of a run's noise: one row of standard normal numbers for each interval of the grid.

    Attributes:
        seed: The seed of the streams, or None with a `generator`.
        streams: A NumPy generator for each member of the batch.
        generator: A torch generator that draws for all members in place of the streams, or None.
        unfinished: Set if a run ended within an interval. It holds that interval's row, the time for which
            the row has acted, and the time at which the run ended.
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
        """Return the noise for a run that starts at `time`, from the seed or generator `source`.

        The `earlier` run's noise is continued, unless another seed or batch size calls for new streams. New
        streams depend on `time`, so they never repeat the noise of an earlier piece.
        """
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
        """Return a copy that draws the same numbers, and leaves this one as it is."""
        twin = copy.copy(self)
        twin.streams = copy.deepcopy(self.streams)
        if self.generator is not None:
            twin.generator = torch.Generator(self.generator.device).set_state(self.generator.get_state())
        return twin

    def mark(self) -> Callable[[], None]:
        """Return a function that rewinds the noise to its present state. That is much cheaper than a fork."""
        states = [stream.bit_generator.state for stream in self.streams]
        unfinished = self.unfinished
        generated = None if self.generator is None else self.generator.get_state()

        def rewind() -> None:
            self.unfinished = unfinished
            for stream, state in zip(self.streams, states, strict=True):
                stream.bit_generator.state = state
            if self.generator is not None and generated is not None:
                self.generator.set_state(generated)

        return rewind

    def rows(
        self, steps: int, like: Tensor, *, compiled: bool = False, buffer: Tensor | None = None
    ) -> Tensor:
        """Draw a row for each of `steps` steps, with the shape, dtype and device of `like`.

        With `compiled`, a quicker kernel draws the same numbers as NumPy, into the buffer `buffer` if there is
        one.
        """
        if self.generator is not None:
            rows = like.new_empty((steps, *like.shape), device=self.generator.device)
            for row in rows:  # torch's numbers depend on how many are drawn at once
                row.normal_(generator=self.generator)
            return rows.to(like.device)
        draw = functools.partial(_compiled_rows, buffer=buffer) if compiled else _seeding.gaussian_rows
        rows = draw(self.streams, steps, like.shape[-1], like.dtype).view(steps, *like.shape)
        if like.is_cuda:
            rows = rows.pin_memory()  # so that the copy can overlap with other work
        return rows.to(like, non_blocking=True)

    def left_at(self, t: float) -> tuple[Tensor, float] | None:
        """If a run ended within an interval at `t`, return that interval's row and how long it has acted."""
        return self.unfinished[:2] if self.unfinished is not None and self.unfinished[2] == t else None


def _compiled_rows(
    streams: Sequence[np.random.Generator], rows: int, width: int, dtype: torch.dtype, buffer: Tensor | None
) -> Tensor:
    from hebbtorch.kernels import normals  # it loads LLVM

    try:
        return normals.draw(streams, rows, width, dtype, buffer)
    except UnavailableError:
        return _seeding.gaussian_rows(streams, rows, width, dtype)


def noise_weight(lengths: np.ndarray, acted: float = 0.0) -> np.ndarray:
    """The weight of a row of noise over steps of those `lengths`, which is √(2 · length) for a fresh row.

    For a row that has already `acted` for some time, it is what is missing from the weight of the total time.
    """
    return np.sqrt(2 * (acted + lengths)) - np.sqrt(2 * acted)
