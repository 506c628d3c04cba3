"""Draw the same standard normal numbers as NumPy, from its own streams, with the quicker `loops.normals`."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch.kernels import threads
from hebbtorch.kernels.structures import Draws

_COST = 100  # the time to draw one number, in multiplications


def draw(
    streams: Sequence[np.random.Generator],
    rows: int,
    width: int,
    dtype: torch.dtype,
    buffer: Tensor | None = None,
) -> Float[Tensor, "row member width"]:
    """Draw `rows` rows from each stream, into the buffer `buffer` if there is one.

    Each stream advances as if NumPy had drawn them.
    """
    states = [stream.bit_generator.state for stream in streams]
    halves = np.array(
        [[*divmod(each["state"]["state"], 2**64), *divmod(each["state"]["inc"], 2**64)] for each in states],
        np.uint64,
    )
    shape = (rows, len(streams), width)
    out = (
        torch.empty(shape, dtype=dtype, device="cpu")
        if buffer is None
        else buffer[: math.prod(shape)].view(shape)
    )
    draws = Draws(
        threads=threads.team(_COST * out.numel()),
        streams=halves,
        members=len(streams),
        rows=rows,
        width=width,
        out=out,
    )
    threads.launch("normals.draw", dtype, draws)
    for stream, state, (high, low, *_) in zip(streams, states, halves.tolist(), strict=True):
        state["state"]["state"] = high << 64 | low
        stream.bit_generator.state = state
    return out
