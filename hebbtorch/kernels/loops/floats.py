"""Products with patterns of any values, one block of neurons at a time.

A tile holds all patterns over one block, (P, BLOCK). Three vectors share each pass over it, so that
arithmetic and not reading sets the pace.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from hebbtorch.kernels.layout import BLOCK, LANES
from hebbtorch.kernels.loops.blocks import Emitter, instruction, load, repeat, store
from hebbtorch.kernels.loops.memory import inline

DTYPE, WIDTH, TABLE, PADDING = np.float32, BLOCK, 1, 0


@inline
def pack(block: Any, pattern: int, post: np.ndarray, pre: np.ndarray) -> bool:
    store(post[pattern], block)
    return True


@inline
def prepare(coefficients: np.ndarray, prepared: np.ndarray, spare: np.ndarray) -> None:
    for p in range(len(coefficients)):
        prepared[p, 0] = coefficients[p]


@inline
def expand(tile: np.ndarray, coefficients: np.ndarray, out: np.ndarray) -> None:
    triples = len(out) // 3 * 3
    for j in range(0, triples, 3):
        a = b = c = repeat(0)
        for p in range(len(tile)):
            x = load(tile[p])
            a, b, c = (
                a + coefficients[j, p, 0] * x,
                b + coefficients[j + 1, p, 0] * x,
                c + coefficients[j + 2, p, 0] * x,
            )
        store(out[j], a)
        store(out[j + 1], b)
        store(out[j + 2], c)
    for j in range(triples, len(out)):
        a = repeat(0)
        for p in range(len(tile)):
            a = a + coefficients[j, p, 0] * load(tile[p])
        store(out[j], a)


@inline
def count_sums(patterns: int) -> int:
    return patterns


@inline
def project(tile: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    triples = len(values) // 3 * 3
    for j in range(0, triples, 3):
        a, b, c = load(values[j]), load(values[j + 1]), load(values[j + 2])
        for p in range(len(tile)):
            x = load(tile[p])
            _add_products(sums[j, p], x, a)
            _add_products(sums[j + 1, p], x, b)
            _add_products(sums[j + 2, p], x, c)
    for j in range(triples, len(values)):
        a = load(values[j])
        for p in range(len(tile)):
            _add_products(sums[j, p], load(tile[p]), a)


@inline
def collect(sums: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(out)):
        total = np.float32(0)
        for lane in range(LANES):
            total += sums[p, lane]
        out[p] = total


@intrinsic
def _add_products(_: Any, sums: Any, first: Any, second: Any) -> Any:
    """Add the products of two blocks into the lanes of `sums`, whose total is then their dot product."""

    def write(emit: Emitter, pointer: Any, a: Any, b: Any) -> None:
        total = emit.load(pointer, LANES)
        for x, y in zip(emit.parts(a), emit.parts(b), strict=True):
            total = emit.add(total, emit.multiply(x, y))
        emit.store(pointer, total)

    return instruction(types.none, [sums, first, second], write)
