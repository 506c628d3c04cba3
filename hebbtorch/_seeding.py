"""The one way to seed: a NumPy stream for each batch member and each purpose.

Torch's generators give different numbers on each device, in each dtype and for each batch size.
So we draw on the CPU, member by member, and then cast and move.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]

_DRAW_SIZE = 2**22  # numbers in one draw, which bounds the scratch memory
_WORTH_A_THREAD = 2**15  # the fewest random numbers for which another thread pays


def resolve(seed: int | None) -> int:
    """Return `seed` after checking it. For None, draw a seed from torch's global stream."""
    return (
        int(torch.randint(2**62, (), device="cpu"))
        if seed is None
        else _checks.integer("seed", seed, minimum=0)
    )


def streams(seed: int | None, purpose: str, count: int) -> list[np.random.Generator]:
    """Return `count` independent generators. One seed gives unrelated streams for each `purpose`."""
    entropy, key = resolve(seed), zlib.crc32(purpose.encode())
    return [np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(key, k))) for k in range(count)]


def gaussian(stream: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return stream.standard_normal(shape)


def rademacher(stream: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return 2 * stream.integers(2, size=shape, dtype=np.int8) - 1


def fill(out: Tensor, draw: Draw, generators: Sequence[np.random.Generator]) -> Tensor:
    """Fill the contiguous tensor `out`, whose leading axes hold one batch member for each generator."""
    for member, stream in zip(out.view(len(generators), -1), generators, strict=True):
        for part in member.split(_DRAW_SIZE):
            part.copy_(torch.from_numpy(draw(stream, tuple(part.shape))))
    return out


def sample(
    draw: Draw, seed: int | None, purpose: str, batch: Sequence[int], shape: Sequence[int], like: Tensor
) -> Tensor:
    """Draw a `(*batch, *shape)` tensor, with the dtype and device of `like` and a stream for each member."""
    return fill(like.new_empty((*batch, *shape)), draw, streams(seed, purpose, math.prod(batch)))


def gaussian_rows(
    generators: Sequence[np.random.Generator], rows: int, width: int, dtype: torch.dtype
) -> Tensor:
    """Draw `rows` rows of normal numbers from each generator, as (rows, member, width) on the CPU.

    Large draws are divided among threads by member.
    """
    out = np.empty((rows, len(generators), width), np.float64 if dtype == torch.float64 else np.float32)
    threads = max(1, min(torch.get_num_threads(), len(generators), out.size // _WORTH_A_THREAD))

    def draw(first: int) -> None:
        for member in range(first, len(generators), threads):
            out[:, member] = gaussian(generators[member], (rows, width))

    with ThreadPoolExecutor(threads) as pool:
        others = pool.map(draw, range(1, threads))
        draw(0)
        list(others)
    return torch.from_numpy(out)
