"""A matrix that grows by rows, in blocks, so that growing never copies it."""

from collections.abc import Callable, Iterator

import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _memory

_BLOCK = 2**23  # numbers in a block
_MIN_ROWS, _MAX_ROWS = 8, 128  # bounds on its rows, which take precedence


class Rows:
    """A matrix of `count` rows and `width` columns. Its products use a slice of the columns."""

    def __init__(self, width: int) -> None:
        self.width, self.count = width, 0
        self.height = min(max(_BLOCK // width, _MIN_ROWS), _MAX_ROWS)  # the rows in a block
        self.blocks: list[Tensor] = []

    def _filled(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield the row indices and the filled part of each block."""
        for first, block in zip(range(0, self.count, self.height), self.blocks, strict=False):
            yield slice(first, first + self.height), block[: self.count - first]

    def inner(self, vectors: Float[Tensor, "k column"], columns: slice) -> Float[Tensor, "k row"]:
        """Return the inner product of each vector with each row."""
        return torch.cat(
            [vectors[:, :0], *(vectors @ block[:, columns].mT for _, block in self._filled())], 1
        )

    def add_to(self, vectors: Tensor, weights: Float[Tensor, "k row"], columns: slice) -> Tensor:
        """Add `shares @ rows` to `vectors`, in place."""
        for rows, block in self._filled():
            vectors.addmm_(weights[:, rows], block[:, columns])
        return vectors

    def append(self, rows: Float[Tensor, "k column"]) -> None:
        """Append rows. Each is counted only after it is written, so an interrupt leaves a valid matrix."""
        for row in rows:
            if self.count == self.height * len(self.blocks):
                self.blocks.append(self._new_block(row))
            self.blocks[-1][self.count % self.height] = row
            self.count += 1

    def _new_block(self, like: Tensor) -> Tensor:
        shape = (self.height, self.width)
        if _memory.fits(shape, like, copies=3):  # the run must still be able to hand back its result
            with torch.inference_mode(False):  # or no later call could write into it
                try:
                    return like.new_zeros(shape)
                except RuntimeError:  # a limit that the system does not report
                    pass
        raise _memory.OutgrownError(
            f"The network has explored {self.count:,} directions, and {like.device} has no room for more. "
            "Shorten the duration, take Euler steps, or lower neurons."
        )

    def growth(self, rows: int) -> int:
        """How many more numbers must be allocated to append that many `rows`."""
        blocks = (self.count + rows + self.height - 1) // self.height
        return (blocks - len(self.blocks)) * self.height * self.width

    def whole(self, like: Tensor) -> Float[Tensor, "row column"]:
        """Return a copy of all rows as one tensor."""
        _memory.require(
            "A copy of the directions", (self.count, self.width), like, "Pickle the network instead."
        )
        return torch.cat([like.new_empty((0, self.width)), *(block for _, block in self._filled())])

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        """Apply `function` to each block, as `Module.to` does to a buffer."""
        with torch.inference_mode(False):
            self.blocks = list(map(function, self.blocks))
