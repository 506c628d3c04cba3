"""Reproduce NumPy's `standard_normal` on a PCG64 stream bit for bit, with no calls or branch on the sign.

The stream is a 128-bit linear congruential generator, and the method is Marsaglia and Tsang's ziggurat with
256 layers.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.random import _constants as ziggurat

from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import Draws

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_WIDTHS = np.concatenate([ziggurat.wi_double, -ziggurat.wi_double])  # by layer and sign
_CORES, _HEIGHTS = ziggurat.ki_double.astype(np.int64), ziggurat.fi_double
_EDGE, _INVERSE_EDGE = ziggurat.ziggurat_nor_r, ziggurat.ziggurat_nor_inv_r
_FRACTION, _WIDE, _HALF = 2**52 - 1, ir.IntType(128), ir.IntType(64)

Pair = tuple[int, int]


def draw(draws: Draws) -> None:
    for_each(draws.threads, task(_draw_member, draws), draws.members)


@compiled
def _draw_member(draws: Draws, member: int, thread: int) -> None:
    stream, width = draws.streams + 4 * member, draws.width
    state, increment = (stream[0], stream[1]), (stream[2], stream[3])
    for row in range(draws.rows):
        out, filled = draws.out + (row * draws.members + member) * width, 0
        while filled < width:
            state = _advance(state, increment)
            bits = _output(state)
            layer, size = bits & 0xFF, bits >> 9 & _FRACTION
            x = size * _WIDTHS[bits & 0x1FF]
            if size >= _CORES[layer]:  # one draw in seventy
                state, x, is_kept = _beyond_the_core(state, increment, layer, size, x)
                if not is_kept:
                    continue
            out[filled] = x
            filled += 1
    stream[0], stream[1] = state


@inline
def _beyond_the_core(
    state: Pair, increment: Pair, layer: int, size: int, x: float
) -> tuple[Pair, float, bool]:
    """Handle a draw outside its layer's inner rectangle. Returns the state, the value and whether to keep it."""
    if layer:
        state = _advance(state, increment)
        height = (_HEIGHTS[layer - 1] - _HEIGHTS[layer]) * _uniform(state) + _HEIGHTS[layer]
        return state, x, height < math.exp(-0.5 * x * x)
    while True:  # the tail
        first = _advance(state, increment)
        state = _advance(first, increment)
        along = -_INVERSE_EDGE * math.log1p(-_uniform(first))
        up = -math.log1p(-_uniform(state))
        if up + up > along * along:
            return state, -(_EDGE + along) if size >> 8 & 1 else _EDGE + along, True


@inline
def _uniform(state: Pair) -> float:
    """A uniform number in [0, 1), from the top 53 bits of the output."""
    return (_output(state) >> 11 & 2 * _FRACTION + 1) * 2.0**-53


@intrinsic
def _advance(_: Any, state: Any, increment: Any) -> Any:
    """Step the generator: state · multiplier + increment, on 128-bit numbers held as (high, low)."""

    def code(context: Any, build: Any, signature: Any, values: Any) -> Any:
        def joined(pair: Any) -> Any:
            high, low = (build.zext(build.extract_value(pair, half), _WIDE) for half in range(2))
            return build.or_(build.shl(high, _WIDE(64)), low)

        total = build.add(build.mul(joined(values[0]), _WIDE(_MULTIPLIER)), joined(values[1]))
        return context.make_tuple(
            build, state, [build.trunc(build.lshr(total, _WIDE(64)), _HALF), build.trunc(total, _HALF)]
        )

    return state(state, increment), code


@intrinsic
def _output(_: Any, state: Any) -> Any:
    """PCG64's output: the XOR of the state's two halves, rotated by its top six bits."""

    def code(context: Any, build: Any, signature: Any, values: Any) -> Any:
        high, low = (build.extract_value(values[0], half) for half in range(2))
        both, turn = build.xor(high, low), build.lshr(high, _HALF(58))
        return build.or_(build.lshr(both, turn), build.shl(both, build.and_(build.neg(turn), _HALF(63))))

    return types.int64(state), code
