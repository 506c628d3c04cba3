"""Products with ±1 patterns, by looking sums up instead of multiplying.

Four numbers have 16 signed sums, which fit in one register. Four signs are an index into that table, and one
shuffle looks 16 indices up at once: 64 multiplications and additions. (With 8 lanes it is three signs.)
A 32-bit word holds one index for each part of a block, so a pattern entry takes about a bit, where a float takes 32.

    to expand    a table is of neighbouring patterns' coefficients, and a lane is a neuron
    to project   a table is of neighbouring neurons' rates, and a lane is a pattern
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hebbtorch.kernels.layout import BITS, BLOCK, LANES, PARTS, ROUNDS, SPAN
from hebbtorch.kernels.loops.blocks import (
    FLOAT,
    INTEGER,
    Block,
    Emitter,
    instruction,
    pairwise,
    repeat,
    store,
)
from hebbtorch.kernels.loops.memory import count_blocks, inline

DTYPE, WIDTH, TABLE, PADDING = np.uint32, LANES, LANES, 1
_SHUFFLE = "llvm.x86.avx512.permvar.sf.512" if LANES == 16 else "llvm.x86.avx2.permps"


@inline
def pack(block: Any, pattern: int, post: np.ndarray, pre: np.ndarray) -> bool:
    """Enter one pattern's block in both tiles, which start as zeros. False if an entry is not ±1."""
    _enter_indices(post[pattern // BITS], block, pattern % BITS)
    words, other = _sign_words(block)
    for turn in range(ROUNDS):
        pre[turn * (len(pre) // ROUNDS) + pattern // LANES, pattern % LANES] = words[turn]
    return not other


@inline
def prepare(coefficients: np.ndarray, tables: np.ndarray, spare: np.ndarray) -> None:
    for k in range(count_blocks(len(coefficients), SPAN)):
        for i in range(SPAN):
            spare[i] = coefficients[k * SPAN + i] if k * SPAN + i < len(coefficients) else 0
        store(tables[k * PARTS], _tabulate(spare))


@inline
def expand(tile: np.ndarray, tables: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        total = repeat(0)
        for group in range(len(tile)):
            total = total + _look_up(tile[group], _in_every_part(tables[j, group]))
        store(out[j], total)


@inline
def count_sums(patterns: int) -> int:
    return count_blocks(patterns, LANES)


@inline
def project(tile: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Each row of `values` must go on with a few zeros after its block."""
    vectors = len(tile) // ROUNDS
    for j in range(len(values)):
        for turn in range(ROUNDS):
            tables = _tabulate(values[j, turn * SPAN :])
            for k in range(vectors):
                _add_parts(sums[j, k], _look_up(tile[turn * vectors + k], tables))


@inline
def collect(sums: np.ndarray, out: np.ndarray) -> None:
    for p in range(len(out)):
        out[p] = sums.flat[p]


@intrinsic
def _enter_indices(_: Any, words: Any, block: Any, bit: Any) -> Any:
    """In each lane's word, set that `bit` of the index of each part whose entry is positive."""

    def write(emit: Emitter, pointer: Any, values: Any, place: Any) -> None:
        builder, total = emit.builder, emit.load(pointer, LANES, kind=INTEGER)
        shift = builder.fptoui(emit.parts(place)[0], total.type)
        for part, entries in enumerate(emit.parts(values)):
            flag = builder.shl(total.type([1 << part * BITS] * LANES), shift)
            positive = builder.fcmp_ordered(">", entries, entries.type(None))
            total = builder.select(positive, builder.or_(total, flag), total)
        emit.store(pointer, total)

    return instruction(types.none, [words, block, bit], write)


@intrinsic
def _sign_words(_: Any, block: Any) -> Any:
    """A word for each round, with a bit for each positive entry, and whether any entry is not ±1."""

    def write(emit: Emitter, values: Any) -> Any:
        builder, wide = emit.builder, ir.IntType(BLOCK)
        ones, minus = (
            builder.bitcast(builder.fcmp_ordered("==", values, values.type([sign] * BLOCK)), wide)
            for sign in (1.0, -1.0)
        )
        words = [builder.lshr(ones, wide(turn * SPAN)) for turn in range(ROUNDS)]
        narrow = cgutils.pack_array(builder, [builder.trunc(word, INTEGER) for word in words])
        return cgutils.make_anonymous_struct(
            builder, [narrow, builder.icmp_unsigned("!=", builder.or_(ones, minus), wide(-1))]
        )

    return instruction(types.Tuple([types.UniTuple(types.uint32, ROUNDS), types.boolean]), [block], write)


@intrinsic
def _tabulate(_: Any, row: Any) -> Any:
    """In each part, every signed sum of its own few numbers of `row`."""

    def write(emit: Emitter, pointer: Any) -> Any:
        def term(part: int, bit: int) -> Any:
            signs = ir.VectorType(FLOAT, LANES)([1.0 if index >> bit & 1 else -1.0 for index in range(LANES)])
            return emit.multiply(emit.pick([0] * LANES, emit.load(pointer, 1, part * BITS + bit)), signs)

        tables = [term(part, 0) for part in range(PARTS)]
        for bit in range(1, BITS):
            tables = [emit.add(table, term(part, bit)) for part, table in enumerate(tables)]
        return emit.join(tables)

    return instruction(Block(), [row], write)


@intrinsic
def _look_up(_: Any, words: Any, tables: Any) -> Any:
    """In each part and lane, the entry of that part's table that the lane's word has the index of."""

    def write(emit: Emitter, pointer: Any, block: Any) -> Any:
        indices, parts = emit.load(pointer, LANES, kind=INTEGER), emit.parts(block)
        signature = ir.FunctionType(parts[0].type, [parts[0].type, indices.type])
        shuffle = cgutils.get_or_insert_function(emit.builder.module, signature, _SHUFFLE)
        shifted = (emit.builder.lshr(indices, indices.type([part * BITS] * LANES)) for part in range(PARTS))
        return emit.join([emit.builder.call(shuffle, pair) for pair in zip(parts, shifted, strict=True)])

    return instruction(Block(), [words, tables], write)


@intrinsic
def _in_every_part(_: Any, row: Any) -> Any:
    return instruction(Block(), [row], lambda emit, pointer: emit.join([emit.load(pointer, LANES)] * PARTS))


@intrinsic
def _add_parts(_: Any, sums: Any, block: Any) -> Any:
    def write(emit: Emitter, pointer: Any, value: Any) -> None:
        emit.store(pointer, emit.add(emit.load(pointer, LANES), pairwise(emit.add, emit.parts(value))))

    return instruction(types.none, [sums, block], write)
