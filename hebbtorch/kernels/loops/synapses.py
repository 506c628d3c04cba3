"""Products with a sparse matrix, in CSR form or in the layout of `kernels.sliced`.

This module also builds that layout, with a task for each stretch of each network's rows.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hebbtorch.kernels.layout import ROWS, SLICE
from hebbtorch.kernels.loops.blocks import INTEGER, Emitter, instruction
from hebbtorch.kernels.loops.memory import clear, count_blocks, local_array, rounded
from hebbtorch.kernels.loops.options import compiled
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import CompressedRows, Reals, Slices


# fmt: off
def multiply_rows(
    matrix: CompressedRows, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    base = net * matrix.net_step
    starts = matrix.starts + (base + first)
    columns = matrix.columns
    values = matrix.values
    for j in range(vectors):
        vector = given + (j * given_step - base)
        for row in range(count):
            total = rounded(0, out)
            for at in range(starts[row], starts[row + 1]):
                total += values[at] * vector[columns[at]]
            out[j * out_step + row] = total


# fmt: off
def multiply_slices(
    matrix: Slices, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    index = net * count_blocks(matrix.net_step, ROWS) + first // ROWS
    sums = local_array(out, SLICE)
    for j in range(vectors):
        clear(out + j * out_step, count)
    for band in range(matrix.bands):
        table = (index * matrix.bands + band) * ROWS
        for j in range(vectors):
            vector = given + (j * given_step + band * matrix.width)
            totals = out + j * out_step
            for top in range(0, count, SLICE):
                places = matrix.places + (table + top) // SLICE
                order = matrix.order + (table + top)
                _sum_slice(sums, matrix.weights + places[0], matrix.sources + places[0], places[1] - places[0], vector)
                for lane in range(min(SLICE, count - top)):
                    totals[order[lane]] += sums[lane]


def count_synapses(matrix: Slices) -> None:
    """Fill in `firsts` and `lengths`: where each row's synapses in each band of columns start, and how many they are."""
    for_each(matrix.threads, task(_count_task, matrix), matrix.tasks)


@compiled
def _count_task(matrix: Slices, index: int, thread: int) -> None:
    stretches = count_blocks(matrix.net_step, ROWS)
    base = index // stretches * matrix.net_step
    first = index % stretches * ROWS
    starts, columns = matrix.starts + (base + first), matrix.columns
    for row in range(min(ROWS, matrix.net_step - first)):
        at, end = types.int64(starts[row]), starts[row + 1]
        for band in range(matrix.bands):
            place = (index * matrix.bands + band) * ROWS + row
            limit = base + (band + 1) * matrix.width
            matrix.firsts[place] = at
            while at < end and columns[at] < limit:
                at += 1
            matrix.lengths[place] = at - matrix.firsts[place]


def arrange(matrix: Slices) -> None:
    """Copy the synapses into their slices."""
    for_each(matrix.threads, task(_arrange_task, matrix), matrix.tasks)


@compiled
def _arrange_task(matrix: Slices, index: int, thread: int) -> None:
    base = index // count_blocks(matrix.net_step, ROWS) * matrix.net_step
    for band in range(matrix.bands):
        table = (index * matrix.bands + band) * ROWS
        lowest = base + band * matrix.width
        for rank in range(ROWS):
            row = table + matrix.order[table + rank]
            at = matrix.places[(table + rank) // SLICE] + rank % SLICE
            columns = matrix.columns + matrix.firsts[row]
            values = matrix.values + matrix.firsts[row]
            sources, weights = matrix.sources + at, matrix.weights + at
            for k in range(matrix.lengths[row]):
                sources[k * SLICE], weights[k * SLICE] = columns[k] - lowest, values[k]


@intrinsic
def _sum_slice(_: Any, sums: Any, weights: Any, sources: Any, length: Any, given: Any) -> Any:
    """Σ weight · given[source] for each row of a slice. Plain loads fill the lanes, as gather instructions are often slower."""

    def write(emit: Emitter, out: Any, factors: Any, indices: Any, count: Any, vector: Any) -> None:
        build = emit.builder
        wide = count.type
        nothing = ir.VectorType(emit.real, SLICE)(None)
        total = cgutils.alloca_once_value(build, nothing)
        with cgutils.for_range_slice(build, wide(0), count, wide(SLICE)) as (at, _):
            gathered, own = nothing, build.gep(indices, [at])
            for lane in map(INTEGER, range(SLICE)):
                index = build.zext(build.load(build.gep(own, [lane])), wide)
                gathered = build.insert_element(gathered, build.load(build.gep(vector, [index])), lane)
            products = emit.multiply(emit.load(build.gep(factors, [at]), SLICE), gathered)
            build.store(emit.add(build.load(total), products), total)
        emit.store(out, build.load(total))

    return instruction(types.none, [sums, weights, sources, types.int64, given], write)
