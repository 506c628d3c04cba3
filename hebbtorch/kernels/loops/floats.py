"""Products with a matrix of any values, as `structures.Product` describes them.

A tile holds all rows over one block of neurons. Up to three vectors share each pass over it, so that arithmetic and not
reading sets the pace.
"""

from hebbtorch.kernels.layout import PARTS
from hebbtorch.kernels.loops.blocks import add_multiple, add_products, lanes, load, store, sum_lanes, zeros
from hebbtorch.kernels.loops.memory import clear
from hebbtorch.kernels.loops.options import inline
from hebbtorch.kernels.structures import Reals, Tiles


# fmt: off
def expand(
    matrix: Tiles, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    rows, block = matrix.rows, PARTS * lanes(out)
    for at in range(0, count, block):
        tile = matrix.tiles + (net * matrix.net_step + (first + at) * rows)
        for j in range(0, vectors, 3):
            weights, sums = given + j * given_step, out + (j * out_step + at)
            if j + 2 < vectors:
                _expand_tile(tile, rows, 3, weights, given_step, sums, out_step)
            elif j + 1 < vectors:
                _expand_tile(tile, rows, 2, weights, given_step, sums, out_step)
            else:
                _expand_tile(tile, rows, 1, weights, given_step, sums, out_step)


@inline
def _expand_tile(tile: Reals, rows: int, vectors: int, given: Reals, given_step: int, out: Reals, out_step: int) -> None:
    a = b = c = zeros(out)
    for row in range(rows):
        x = load(tile + row * PARTS * lanes(out))
        a = add_multiple(a, given[row], x)
        if vectors > 1:
            b = add_multiple(b, given[given_step + row], x)
        if vectors > 2:
            c = add_multiple(c, given[2 * given_step + row], x)
    store(out, a)
    if vectors > 1:
        store(out + out_step, b)
    if vectors > 2:
        store(out + 2 * out_step, c)


# fmt: off
def project(
    matrix: Tiles, net: int, first: int, count: int, vectors: int,
    given: Reals, given_step: int, out: Reals, out_step: int, scratch: Reals,
) -> None:
    # fmt: on
    rows, width = matrix.rows, lanes(out)
    sums_step = rows * width
    clear(scratch, vectors * sums_step)
    for at in range(0, count, PARTS * width):
        tile = matrix.tiles + (net * matrix.net_step + (first + at) * rows)
        for j in range(0, vectors, 3):
            values, sums = given + (j * given_step + at), scratch + j * sums_step
            if j + 2 < vectors:
                _project_tile(tile, rows, 3, values, given_step, sums, sums_step)
            elif j + 1 < vectors:
                _project_tile(tile, rows, 2, values, given_step, sums, sums_step)
            else:
                _project_tile(tile, rows, 1, values, given_step, sums, sums_step)
    for j in range(vectors):
        for row in range(rows):
            out[j * out_step + row] = sum_lanes(scratch + (j * sums_step + row * width))


@inline
def _project_tile(tile: Reals, rows: int, vectors: int, given: Reals, given_step: int, sums: Reals, sums_step: int) -> None:
    a = load(given)
    b = load(given + given_step) if vectors > 1 else a
    c = load(given + 2 * given_step) if vectors > 2 else a
    for row in range(rows):
        x = load(tile + row * PARTS * lanes(sums))
        own = sums + row * lanes(sums)
        add_products(own, x, a)
        if vectors > 1:
            add_products(own + sums_step, x, b)
        if vectors > 2:
            add_products(own + 2 * sums_step, x, c)
