"""Products with ±1 patterns in float32, by looking sums up instead of multiplying.

Four numbers have 16 signed sums, which fit in one register of AVX-512. Four signs are an index into that table, and one
shuffle looks 16 indices up at once: 64 multiplications and additions. With AVX2 it is two signs and 8 indices. So an entry of
a pattern takes one bit, where a float takes 32.

    to expand    a table is of neighbouring patterns' coefficients, and a lane is a neuron
    to project   a table is of neighbouring neurons' rates, and a lane is a pattern
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hebbtorch.kernels.layout import BITS, LANES, PARTS, STRETCH, WORD
from hebbtorch.kernels.loops.blocks import INTEGER, Emitter, instruction, pairwise, zeros
from hebbtorch.kernels.loops.memory import clear, copy, count_blocks, local_array
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import Reals, SignPacking, Signs, Words

_TABLE = 2**BITS  # numbers in a table
_SPAN = PARTS * BITS  # terms in one block of look-ups: a byte of a word, or all of it
_SHUFFLE = "llvm.x86.avx512.permvar.sf.512" if LANES == 16 else "llvm.x86.avx.vpermilvar.ps.256"


# fmt: off
def expand(
    matrix: Signs, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    words = matrix.words + (net * matrix.net_step + first // LANES * matrix.register_step)
    for j in range(vectors):
        _multiply(words, matrix.register_step, given + j * given_step, matrix.rows, out + j * out_step, count, scratch)


# fmt: off
def project(
    matrix: Signs, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    words = matrix.words + (net * matrix.net_step + first // WORD * LANES)
    for j in range(vectors):
        _multiply(words, matrix.register_step, given + j * given_step, count, out + j * out_step, matrix.rows, scratch)


@inline
def _multiply(words: Words, register_step: int, given: Reals, terms: int, out: Reals, results: int, tables: Reals) -> None:
    """Compute `results` signed sums of the `terms` numbers in `given`, with the signs in `words`."""
    whole, spans = terms // _SPAN, count_blocks(terms, _SPAN)
    for span in range(whole):
        _tabulate(given + span * _SPAN, tables + span * PARTS * _TABLE)
    if whole < spans:
        last = local_array(given, _SPAN)
        clear(last, _SPAN)
        copy(last, given + whole * _SPAN, terms - whole * _SPAN)
        _tabulate(last, tables + whole * PARTS * _TABLE)
    for register in range(count_blocks(results, LANES)):
        own, sums = words + register * register_step, zeros(out)
        for word in range(spans // (WORD // _SPAN)):
            for byte in range(WORD // _SPAN):
                span = word * (WORD // _SPAN) + byte
                sums = _add_looked_up(sums, own + word * LANES, byte, tables + span * PARTS * _TABLE)
        word = spans // (WORD // _SPAN)
        for byte in range(spans % (WORD // _SPAN)):
            span = word * (WORD // _SPAN) + byte
            sums = _add_looked_up(sums, own + word * LANES, byte, tables + span * PARTS * _TABLE)
        _store_total(out + register * LANES, sums)


def pack(packing: SignPacking) -> None:
    """Fill in both layouts, which start as zeros."""
    for_each(packing.threads, task(_pack_stretch, packing), packing.nets * count_blocks(packing.neurons, STRETCH))


@compiled
def _pack_stretch(packing: SignPacking, index: int, thread: int) -> None:
    """Pack one stretch of one network's patterns, or set `refused` if an entry is not ±1."""
    expanding, projecting, neurons = packing.expanding, packing.projecting, packing.neurons
    net = index // count_blocks(neurons, STRETCH)
    first = index % count_blocks(neurons, STRETCH) * STRETCH
    count = min(STRETCH, neurons - first)
    rows = expanding.rows
    last = local_array(packing.values, WORD)
    by_neuron = expanding.words + (net * expanding.net_step + first // LANES * expanding.register_step)
    by_pattern = projecting.words + (net * projecting.net_step + first // WORD * LANES)
    for row in range(rows):
        values = packing.values + ((net * rows + row) * neurons + first)
        for word in range(count_blocks(count, WORD)):
            own = values + word * WORD
            if (word + 1) * WORD > count:
                for i in range(WORD):
                    last[i] = own[i] if word * WORD + i < count else 1
                own = last
            if not _are_signs(own):
                packing.refused = 1
                return
            by_pattern[row // LANES * projecting.register_step + word * LANES + row % LANES] = _sign_word(own)
            for part in range(WORD // LANES):
                place = (word * (WORD // LANES) + part) * expanding.register_step + row // WORD * LANES
                _set_bit(own + part * LANES, by_neuron + place, row % WORD)


def _positive(emit: Emitter, pointer: Any, count: int) -> Any:
    values = emit.load(pointer, count)
    return emit.builder.fcmp_ordered(">", values, values.type(None))


@intrinsic
def _are_signs(_: Any, row: Any) -> Any:
    def write(emit: Emitter, pointer: Any) -> Any:
        build, values = emit.builder, emit.load(pointer, WORD)
        matches = build.or_(*(build.fcmp_ordered("==", values, values.type([sign] * WORD)) for sign in (1.0, -1.0)))
        return build.icmp_unsigned("==", build.bitcast(matches, INTEGER), INTEGER(-1))

    return instruction(types.boolean, [row], write)


@intrinsic
def _sign_word(_: Any, row: Any) -> Any:
    """Return a word with a bit set for each positive one of the next 32 entries."""
    return instruction(types.uint32, [row], lambda emit, pointer: emit.builder.bitcast(_positive(emit, pointer, WORD), INTEGER))


@intrinsic
def _set_bit(_: Any, row: Any, words: Any, bit: Any) -> Any:
    """Set that `bit` in the word of each lane whose entry is positive."""

    def write(emit: Emitter, values: Any, pointer: Any, place: Any) -> None:
        build, before = emit.builder, emit.load(pointer, LANES, kind=INTEGER)
        flag = emit.pick([0] * LANES, build.bitcast(build.shl(INTEGER(1), place), ir.VectorType(INTEGER, 1)))
        emit.store(pointer, build.or_(before, build.select(_positive(emit, values, LANES), flag, before.type(None))))

    return instruction(types.none, [row, words, types.int32], write)


@intrinsic
def _tabulate(_: Any, row: Any, tables: Any) -> Any:
    """For each `BITS` consecutive numbers in one span of `row`, store a table of all their signed sums."""

    def write(emit: Emitter, given: Any, pointer: Any) -> None:
        def term(first: int, bit: int) -> Any:
            signs = ir.VectorType(emit.real, _TABLE)([1.0 if index >> bit & 1 else -1.0 for index in range(_TABLE)])
            return emit.multiply(emit.pick([0] * _TABLE, emit.load(given, 1, first + bit)), signs)

        for part in range(PARTS):
            total = term(part * BITS, 0)
            for bit in range(1, BITS):
                total = emit.add(total, term(part * BITS, bit))
            emit.store(emit.builder.gep(pointer, [INTEGER(part * _TABLE)]), total)

    return instruction(types.none, [row, tables], write)


@intrinsic
def _add_looked_up(_: Any, sums: Any, words: Any, byte: Any, tables: Any) -> Any:
    """Add to each lane of `sums` the table entries that the bits of the lane's word select.

    Each part of `sums` has its own table. The indices start at that `byte` of each word. A shuffle reads only
    an index's lowest bits, so loading from that byte replaces a shift.
    """

    def write(emit: Emitter, before: Any, pointer: Any, offset: Any, entries: Any) -> Any:
        build = emit.builder
        indices = emit.load(build.gep(build.bitcast(pointer, cgutils.voidptr_t), [offset]), LANES, kind=INTEGER)
        register = ir.VectorType(emit.real, LANES)
        shuffle = cgutils.get_or_insert_function(build.module, ir.FunctionType(register, [register, indices.type]), _SHUFFLE)
        found = []
        for part in range(PARTS):
            table = emit.pick([lane % _TABLE for lane in range(LANES)], emit.load(entries, _TABLE, part * _TABLE))
            found.append(build.call(shuffle, [table, build.lshr(indices, indices.type([part * BITS] * LANES))]))
        return emit.add(before, emit.join(found))

    return instruction(sums, [sums, words, types.int64, tables], write)


@intrinsic
def _store_total(_: Any, out: Any, sums: Any) -> Any:
    return instruction(types.none, [out, sums], lambda emit, pointer, block: emit.store(pointer, pairwise(emit.add, emit.parts(block))))
