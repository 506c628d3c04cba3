"""A block of neighbouring neurons as one value, which LLVM keeps in vector registers.

Numba vectorises a sum only under `fastmath`, and it never keeps several sums in registers across a loop.
With this type the kernels say what goes in a register, and LLVM still chooses the instructions for each
processor. Arithmetic is in float32, and NaN spreads as usual.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from hebbtorch.kernels.layout import BLOCK, LANES
from hebbtorch.kernels.loops.memory import INLINE

FLOAT, INTEGER = ir.FloatType(), ir.IntType(32)
_FUSED = ("contract",)  # a product and the sum that takes it may become one instruction


class Block(types.Type):
    def __init__(self) -> None:
        super().__init__("Block")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Block) -> None:
        super().__init__(manager, kind, ir.VectorType(FLOAT, BLOCK))


class Emitter:
    """Writes the vector instructions of one intrinsic."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def load(self, pointer: Any, count: int, offset: int = 0, kind: Any = FLOAT) -> Any:
        start = self.builder.gep(pointer, [INTEGER(offset)])
        return self.builder.load(
            self.builder.bitcast(start, ir.VectorType(kind, count).as_pointer()), align=4
        )

    def store(self, pointer: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=4)

    def pick(self, lanes: Sequence[int], vector: Any, following: Any = None) -> Any:
        chosen = ir.VectorType(INTEGER, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(vector, following or vector, chosen)

    def parts(self, block: Any) -> list[Any]:
        return [self.pick(range(start, start + LANES), block) for start in range(0, BLOCK, LANES)]

    def join(self, parts: list[Any]) -> Any:
        return pairwise(lambda a, b: self.pick(range(2 * a.type.count), a, b), parts)

    def arithmetic(self, name: str, a: Any, b: Any) -> Any:
        return getattr(self.builder, name)(a, b, flags=_FUSED)

    def add(self, a: Any, b: Any) -> Any:
        return self.arithmetic("fadd", a, b)

    def multiply(self, a: Any, b: Any) -> Any:
        return self.arithmetic("fmul", a, b)


def pairwise(combine: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = list(map(combine, parts[::2], parts[1::2]))
    return parts[0]


def instruction(result: Any, arguments: Sequence[Any], write: Callable[..., Any]) -> tuple[Any, Any]:
    """What an intrinsic returns, for the code that `write(emitter, *operands)` emits.

    An array comes as a pointer to its first entry, and a number as a block that repeats it.
    """

    def operand(context: Any, emit: Emitter, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, emit.builder, value).data
        if isinstance(kind, types.Number):
            single = context.cast(emit.builder, value, kind, types.float32)
            return emit.pick([0] * BLOCK, emit.builder.bitcast(single, ir.VectorType(FLOAT, 1)))
        return value

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit = Emitter(builder)
        found = write(
            emit, *(operand(context, emit, *pair) for pair in zip(signature.args, values, strict=True))
        )
        return context.get_dummy_value() if result is types.none else found

    return result(*arguments), code


@intrinsic
def repeat(_: Any, number: Any) -> Any:
    """The block with `number` in every lane."""
    return instruction(Block(), [number], lambda emit, block: block)


@intrinsic
def load(_: Any, row: Any) -> Any:
    """The block that `row` starts with. Like `store`, it does not check the length."""
    return instruction(Block(), [row], lambda emit, pointer: emit.load(pointer, BLOCK))


@intrinsic
def store(_: Any, row: Any, block: Any) -> Any:
    return instruction(types.none, [row, block], Emitter.store)


@intrinsic
def where_above(_: Any, value: Any, limit: Any, above: Any, otherwise: Any) -> Any:
    """`above` where `value` > `limit`, and `otherwise` in the other lanes, those with NaN included."""

    def write(emit: Emitter, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return emit.builder.select(emit.builder.fcmp_ordered(">", a, b), yes, no)

    return instruction(Block(), [value, limit, above, otherwise], write)


@intrinsic
def power_of_two(_: Any, whole: Any) -> Any:
    """For whole numbers from −126 to 127, by writing the exponent's bits."""

    def write(emit: Emitter, block: Any) -> Any:
        build, integers = emit.builder, ir.VectorType(INTEGER, BLOCK)
        exponents = build.add(build.fptosi(block, integers), integers([127] * BLOCK))
        return build.bitcast(build.shl(exponents, integers([23] * BLOCK)), block.type)

    return instruction(Block(), [whole], write)


def _define(symbol: Any, name: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return instruction(Block(), [a, b], lambda emit, x, y: emit.arithmetic(name, x, y))

    overload(symbol, jit_options=INLINE)(
        lambda a, b: (lambda a, b: apply(a, b)) if Block() in (a, b) else None
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
