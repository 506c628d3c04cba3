"""A block of neighbouring neurons as one value, which LLVM keeps in vector registers.

Numba never keeps several sums in registers across a loop. With this type the kernels say what goes in a register, and
LLVM still chooses the instructions for each processor. NaN spreads as usual.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from hebbtorch.kernels.layout import PARTS, REGISTER

INTEGER = ir.IntType(32)


def _lanes(dtype: Any) -> int:
    return int(8 * REGISTER // dtype.bitwidth)


class Block(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Block_{dtype}")


@register_model(Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Block) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, PARTS * _lanes(kind.dtype)))


class Emitter:
    """Writes the vector instructions of one intrinsic, for numbers of one `dtype`."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.builder = builder
        self.real = context.get_value_type(dtype)
        self.lanes = _lanes(dtype)

    def load(self, pointer: Any, count: int, offset: int = 0, kind: Any = None) -> Any:
        start = self.builder.gep(pointer, [INTEGER(offset)])
        vector = ir.VectorType(kind or self.real, count)
        return self.builder.load(self.builder.bitcast(start, vector.as_pointer()), align=1)

    def store(self, pointer: Any, vector: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    def pick(self, lanes: Sequence[int], vector: Any, following: Any = None) -> Any:
        """Shuffle: return the given `lanes` of `vector`, whose numbering goes on into `following`."""
        chosen = ir.VectorType(INTEGER, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(vector, following or vector, chosen)

    def parts(self, block: Any) -> list[Any]:
        """Split a block into its registers."""
        return [self.pick(range(k * self.lanes, (k + 1) * self.lanes), block) for k in range(PARTS)]

    def join(self, parts: list[Any]) -> Any:
        """Join registers into a block."""
        return pairwise(lambda a, b: self.pick(range(2 * a.type.count), a, b), parts)

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=("contract",))  # "contract" allows a fused multiply-add

    def multiply(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=("contract",))


def pairwise(combine: Callable[[Any, Any], Any], parts: list[Any]) -> Any:
    """Reduce `parts`, whose number is a power of two, by combining neighbours in a tree."""
    while len(parts) > 1:
        parts = list(map(combine, parts[::2], parts[1::2]))
    return parts[0]


def instruction(result: Any, arguments: Sequence[Any], write: Callable[..., Any]) -> tuple[Any, Any]:
    """Build the (signature, code) pair of a Numba intrinsic, whose code is `write(emitter, *operands)`.

    The first argument sets the emitter's dtype.
    """

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = write(Emitter(context, builder, arguments[0].dtype), *values)
        return context.get_dummy_value() if result is types.none else found

    return result(*arguments), code


@intrinsic
def lanes(_: Any, row: Any) -> Any:
    """How many entries of `row` fill a register. A block has `PARTS` times as many."""
    return instruction(types.int64, [row], lambda emit, _: ir.IntType(64)(emit.lanes))


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    return instruction(
        Block(like.dtype), [like], lambda emit, _: ir.VectorType(emit.real, PARTS * emit.lanes)(None)
    )


@intrinsic
def load(_: Any, row: Any) -> Any:
    return instruction(Block(row.dtype), [row], lambda emit, pointer: emit.load(pointer, PARTS * emit.lanes))


@intrinsic
def store(_: Any, row: Any, block: Any) -> Any:
    return instruction(types.none, [row, block], Emitter.store)


@intrinsic
def add_multiple(_: Any, total: Any, factor: Any, block: Any) -> Any:
    """total + factor · block, for a number `factor`."""

    def write(emit: Emitter, before: Any, number: Any, values: Any) -> Any:
        single = emit.builder.bitcast(number, ir.VectorType(emit.real, 1))
        return emit.add(before, emit.multiply(emit.pick([0] * values.type.count, single), values))

    return instruction(total, [total, total.dtype, block], write)


@intrinsic
def add_products(_: Any, sums: Any, first: Any, second: Any) -> Any:
    """Multiply two blocks elementwise, and add each register of the product into the one at `sums`."""

    def write(emit: Emitter, pointer: Any, a: Any, b: Any) -> None:
        total = emit.load(pointer, emit.lanes)
        for x, y in zip(emit.parts(a), emit.parts(b), strict=True):
            total = emit.add(total, emit.multiply(x, y))
        emit.store(pointer, total)

    return instruction(types.none, [sums, first, second], write)


@intrinsic
def sum_lanes(_: Any, row: Any) -> Any:
    """Sum the first register's worth of entries of `row`."""

    def write(emit: Emitter, pointer: Any) -> Any:
        values = emit.load(pointer, emit.lanes)
        while (half := values.type.count // 2) > 0:
            values = emit.add(emit.pick(range(half), values), emit.pick(range(half, 2 * half), values))
        return emit.builder.extract_element(values, INTEGER(0))

    return instruction(row.dtype, [row], write)
