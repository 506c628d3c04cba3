"""Expansion, activation and projection in one pass over the patterns. With x = ξᵀ coefficients, the jobs are:

    PACK       the tiles, from the patterns in `given`
    EXPAND     out = x
    PROJECT    overlaps = ξ given/N
    RESPOND    overlaps = ξ Φ(r)/N and out = Φ′(r), for r = x + a · cue + given, where a follows the coefficients
    JVP        overlaps = ξ (given · x)/N

Each block of neurons goes through all steps while it is in the cache, so no vector of N numbers is written
unless it is asked for. A task is one stretch of one network's neurons, for a group of its vectors. The stretches
depend on neither the batch nor the threads, and so no result does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hebbtorch.kernels.layout import BLOCK, EXPAND, GROUP, JVP, LANES, PACK, PROJECT, STRETCH, Request
from hebbtorch.kernels.loops.activations import curve, derivative, tanh
from hebbtorch.kernels.loops.blocks import load, repeat, store
from hebbtorch.kernels.loops.memory import array, count_blocks, inline, record_type, take_number

_REQUEST = record_type(Request)
_ROW = BLOCK + LANES  # a block, and zeros for `signs.project` to read on into


def serving(storage: Any) -> Callable[[Any], None]:
    """The function that each thread runs, for the module `signs` or `floats`.

    Such a storage has tiles of `DTYPE`, `WIDTH` wide. It prepares coefficients as rows of `TABLE` numbers, and it fills a
    pattern's last block up with `PADDING`.
    """

    def serve(address: int) -> None:
        request = array(address, 1, _REQUEST)[0]
        stretches = count_blocks(count_blocks(request.neurons, BLOCK), STRETCH)
        groups = count_blocks(request.vectors, GROUP)
        tasks = request.nets * stretches * groups
        for _ in range(request.threads):  # OpenMP may grant fewer threads than there are shares
            share = take_number(request, "started")
            if share >= request.threads:
                break
            scratch = request.scratch + 4 * share * request.scratch_step
            for task in range(share * tasks // request.threads, (share + 1) * tasks // request.threads):
                net, stretch = divmod(task // groups, stretches)
                if request.job == PACK:
                    pack(request, net, stretch, scratch)
                else:
                    multiply(request, net, stretch, task % groups, scratch)
            last = take_number(request, "finished") == request.threads - 1
            if last and request.job != PACK and request.job != EXPAND:
                _average(request, stretches)

    @inline
    def tiles_of(request: Any, net: int) -> Any:
        shape, width = (request.nets, count_blocks(request.neurons, BLOCK)), storage.WIDTH
        post = array(request.expanding, (*shape, request.expanding_rows, width), storage.DTYPE)
        pre = array(request.projecting, (*shape, request.projecting_rows, width), storage.DTYPE)
        return post[net], pre[net]

    @inline
    def pack(request: Any, net: int, stretch: int, scratch: int) -> None:
        (post, pre), spare = tiles_of(request, net), array(scratch, _ROW, np.float32)
        for p in range(request.count):
            for tile in range(stretch * STRETCH, min((stretch + 1) * STRETCH, len(post))):
                row = _block(request, request.given, (net * request.count + p) * request.given_step, tile)
                if not storage.pack(_read(row, spare, storage.PADDING), p, post[tile], pre[tile]):
                    request.refused = 1
                    return

    @inline
    def multiply(request: Any, net: int, stretch: int, group: int, scratch: int) -> None:
        job, count, (post, pre) = request.job, request.count, tiles_of(request, net)
        members = array(request.rows, (request.nets, request.vectors), np.int64)
        rows = members[net, group * GROUP : (group + 1) * GROUP]
        spare, values = (
            array(scratch, BLOCK, np.float32),
            array(scratch, (len(rows), _ROW), np.float32, BLOCK),
        )
        room = LANES * (count + BLOCK)  # for one vector's coefficients, or its sums
        coefficients = array(
            scratch, (len(rows), room // storage.TABLE, storage.TABLE), np.float32, BLOCK + values.size
        )
        sums = array(
            scratch, (len(rows), room // LANES, LANES), np.float32, BLOCK + values.size + coefficients.size
        )
        for j, row in enumerate(rows):
            values[j, BLOCK:] = 0
            sums[j, : storage.count_sums(count)] = 0
            if job != PROJECT:
                storage.prepare(
                    array(request.coefficients, count, np.float32, row * request.coefficients_step),
                    coefficients[j],
                    spare,
                )

        for tile in range(stretch * STRETCH, min((stretch + 1) * STRETCH, len(post))):
            if job != PROJECT:
                storage.expand(post[tile], coefficients, values)
            for j, row in enumerate(rows):
                store(values[j], _between(request, row, tile, load(values[j]), spare))
                for beyond in range(request.neurons - tile * BLOCK, BLOCK):
                    values[j, beyond] = 0
            if job != EXPAND:
                storage.project(pre[tile], values, sums)

        if job != EXPAND:
            for j, row in enumerate(rows):
                storage.collect(
                    sums[j], array(request.parts, count, np.float32, (stretch * members.size + row) * count)
                )

    return serve


@inline
def _between(request: Any, row: int, tile: int, x: Any, spare: Any) -> Any:
    """What the job does to one vector's block between expansion and projection."""
    job, out = request.job, _block(request, request.out, row * request.neurons, tile)
    if job == EXPAND:
        _write(out, x, spare)
        return x
    if job in (PROJECT, JVP):
        given = _read(
            _block(request, request.given, row // request.sharing * request.given_step, tile), spare, 0
        )
        return given if job == PROJECT else given * x
    share = array(request.coefficients, 1, np.float32, row * request.coefficients_step + request.count)[0]
    x = x + share * _read(_block(request, request.cue, row * request.cue_step, tile), spare, 0)
    if request.given:
        x = x + _read(_block(request, request.given, row * request.given_step, tile), spare, 0)
    if request.shape == 0:  # tanh itself
        rates = tanh(x)
        if request.out:
            _write(out, 1 - rates * rates, spare)
        return rates
    shape = array(request.shape, 4, np.float32)
    threshold, scale, height, offset = shape[0], shape[1], shape[2], shape[3]
    z = (x - threshold) * scale
    value = curve(request.curve, z)
    if request.out:
        _write(out, height * scale * derivative(request.curve, z, value), spare)
    return offset + height * value


@inline
def _average(request: Any, stretches: int) -> None:
    """Sum over the stretches in float64, since there may be thousands."""
    size = request.nets * request.vectors * request.count
    parts, overlaps = (
        array(request.parts, (stretches, size), np.float32),
        array(request.overlaps, size, np.float32),
    )
    scale = 1 / request.neurons
    for i in range(size):
        total = 0.0
        for stretch in range(stretches):
            total += parts[stretch, i]
        overlaps[i] = total * scale


@inline
def _block(request: Any, address: int, row_start: int, tile: int) -> Any:
    """One block of a row of N numbers. The last may be short."""
    return array(address, min(BLOCK, request.neurons - tile * BLOCK), np.float32, row_start + tile * BLOCK)


@inline
def _read(block: Any, spare: Any, padding: float) -> Any:
    if len(block) == BLOCK:
        return load(block)
    store(spare, repeat(padding))
    for i in range(len(block)):
        spare[i] = block[i]
    return load(spare)


@inline
def _write(block: Any, values: Any, spare: Any) -> None:
    if len(block) == BLOCK:
        store(block, values)
    else:
        store(spare, values)
        for i in range(len(block)):
            block[i] = spare[i]
