"""The product of a sparse matrix with a vector, in the layout of `kernels.sliced`. The jobs are:

    COUNT       each row's synapses in each band of columns
    ARRANGE     copy them into slices
    MULTIPLY    out = matrix · given

A task is one stretch of one network's rows, so no result depends on the threads.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hebbtorch.kernels.layout import ARRANGE, COUNT, ROWS, SLICE, SparseRequest
from hebbtorch.kernels.loops.blocks import FLOAT, INTEGER, Emitter
from hebbtorch.kernels.loops.memory import array, count_blocks, inline, record_type, take_number

_REQUEST = record_type(SparseRequest)


def serve(address: int) -> None:
    request = array(address, 1, _REQUEST)[0]
    stretches = count_blocks(request.neurons, ROWS)
    while True:
        task = take_number(request, "started")
        if task >= request.nets * stretches:
            break
        net, stretch = divmod(task, stretches)
        base, height = net * request.neurons, min(ROWS, request.neurons - stretch * ROWS)
        if request.job == COUNT:
            _count(request, task, base, base + stretch * ROWS, height)
        elif request.job == ARRANGE:
            _arrange(request, task, base)
        else:
            _multiply(request, task, base, base + stretch * ROWS, height)


@inline
def _table(request: Any, address: int, task: int) -> Any:
    """One of the task's tables, with an entry for each band and row."""
    return array(address, (request.bands, ROWS), np.int32, task * request.bands * ROWS)


@inline
def _places(request: Any, task: int) -> Any:
    """Where each of the task's slices starts, and where the last ends."""
    slices = request.bands * ROWS // SLICE
    return array(request.places, slices + 1, np.int32, task * slices)


@inline
def _count(request: Any, task: int, base: int, top: int, height: int) -> None:
    starts, columns = (
        array(request.starts, height + 1, np.int32, top),
        array(request.columns, request.synapses, np.int32),
    )
    firsts, lengths = _table(request, request.firsts, task), _table(request, request.lengths, task)
    for row in range(height):
        at, end = starts[row], starts[row + 1]
        for band in range(request.bands):
            firsts[band, row], limit = at, base + (band + 1) * request.width
            while at < end and columns[at] < limit:
                at += 1
            lengths[band, row] = at - firsts[band, row]


@inline
def _arrange(request: Any, task: int, base: int) -> None:
    columns, values = (
        array(request.columns, request.synapses, np.int32),
        array(request.values, request.synapses, np.float32),
    )
    sources, weights = (
        array(request.sources, request.padded, np.uint16),
        array(request.weights, request.padded, np.float32),
    )
    firsts, lengths = _table(request, request.firsts, task), _table(request, request.lengths, task)
    order, places = _table(request, request.order, task), _places(request, task)
    for band in range(request.bands):
        for rank in range(ROWS):
            row, at = order[band, rank], places[(band * ROWS + rank) // SLICE] + rank % SLICE
            for k in range(lengths[band, row]):
                sources[at + k * SLICE] = columns[firsts[band, row] + k] - base - band * request.width
                weights[at + k * SLICE] = values[firsts[band, row] + k]


@inline
def _multiply(request: Any, task: int, base: int, top: int, height: int) -> None:
    sources, weights = (
        array(request.sources, request.padded, np.uint16),
        array(request.weights, request.padded, np.float32),
    )
    order, places = _table(request, request.order, task), _places(request, task)
    out = array(request.out, height, np.float32, top)
    out[:] = 0
    for band in range(request.bands):
        given = array(request.given, request.width, np.float32, base + band * request.width)
        for first in range(0, height, SLICE):
            index = (band * ROWS + first) // SLICE
            start, end = places[index], places[index + 1]
            sums = _sum_slice(weights[start:end], sources[start:end], given)
            for lane, total in enumerate(sums):
                if first + lane < height:
                    out[order[band, first + lane]] += total


@intrinsic
def _sum_slice(_: Any, weights: Any, sources: Any, given: Any) -> Any:
    """Σ weight · given[source] for each row of a slice. Plain loads fill the lanes, as gather instructions are often slower."""

    def code(context: Any, build: Any, signature: Any, values: Any) -> Any:
        factors, indices, vector = (
            context.make_array(kind)(context, build, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        emit, zeros, wide = Emitter(build), ir.VectorType(FLOAT, SLICE)([0.0] * SLICE), factors.nitems.type
        total, lanes = cgutils.alloca_once_value(build, zeros), list(map(INTEGER, range(SLICE)))
        with cgutils.for_range_slice(build, wide(0), factors.nitems, wide(SLICE)) as (at, _):
            gathered, own = zeros, build.gep(indices.data, [at])
            for lane in lanes:
                index = build.zext(build.load(build.gep(own, [lane])), wide)
                gathered = build.insert_element(gathered, build.load(build.gep(vector.data, [index])), lane)
            products = emit.multiply(emit.load(build.gep(factors.data, [at]), SLICE), gathered)
            build.store(emit.add(build.load(total), products), total)
        sums = [build.extract_element(build.load(total), lane) for lane in lanes]
        return context.make_tuple(build, signature.return_type, sums)

    return types.UniTuple(types.float32, SLICE)(weights, sources, given), code
