"""Numba types for raw pointers and C structures.

They compile several times faster than Numba's arrays, and need no reference counting.
"""

import ctypes
import functools
import operator
import typing
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

from hebbtorch.kernels import layout
from hebbtorch.kernels.loops.options import inline, reordered

count_blocks = inline(layout.count_blocks)


_annotations = functools.cache(functools.partial(typing.get_type_hints, include_extras=True))


class Pointer(types.CPointer):
    """A pointer that can be indexed and offset with `+`, and that is false if it is null."""

    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"{dtype}_pointer"


class Record(types.Type):
    """A pointer to a `Structure` whose "reals" are of the type `real`."""

    def __init__(self, kind: Any, real: Any) -> None:
        self.kind, self.real = kind, real
        super().__init__(f"{kind.__name__}_{real}")

    def field(self, name: str) -> Any:
        annotation = _annotations(self.kind).get(name)
        return None if annotation is None else type_of(annotation, self.real)


register_model(Pointer)(models.PointerModel)
register_model(Record)(models.OpaqueModel)


def type_of(annotation: Any, real: Any) -> Any:
    """The Numba type for an annotation from `kernels.structures`, with `real` as the type of "reals"."""
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if isinstance(annotation, type):
        return Record(annotation, real)
    entry = annotation.__metadata__[0]
    return Pointer(real if entry == "real" else getattr(types, entry))


@infer_getattr
class _Fields(AttributeTemplate):
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return record.field(name)


def _field_address(context: Any, builder: Any, record: Record, value: Any, name: str) -> Any:
    start = builder.gep(value, [cgutils.intp_t(getattr(record.kind, name).offset)])
    return builder.bitcast(start, context.get_value_type(record.field(name)).as_pointer())


@lower_getattr_generic(Record)
def _get(context: Any, builder: Any, record: Record, value: Any, name: str) -> Any:
    return builder.load(_field_address(context, builder, record, value, name))


@lower_setattr_generic(Record)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    record, given = signature.args
    value = context.cast(builder, values[1], given, record.field(name))
    builder.store(value, _field_address(context, builder, record, values[0], name))


@type_callable(operator.add)
def _type_moved(_: Any) -> Callable[..., Any]:
    return lambda a, b: a if isinstance(a, Pointer) and isinstance(b, types.Integer) else None


@lower_builtin(operator.add, Pointer, types.Integer)
def _moved(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.int64)])


@type_callable(bool)
@type_callable(operator.not_)
def _type_truth(_: Any) -> Callable[..., Any]:
    return lambda value: types.boolean if isinstance(value, Pointer | Record) else None


@lower_builtin(bool, Pointer)
@lower_builtin(bool, Record)
def _truth(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.is_not_null(builder, values[0])


@lower_builtin(operator.not_, Pointer)
@lower_builtin(operator.not_, Record)
def _is_null(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return cgutils.is_null(builder, values[0])


def maker(kind: Any) -> Any:
    """Return a function `new(other)` that creates a zeroed structure of that `kind` on the caller's stack.

    The new structure has the same type of reals as the structure `other`.
    """

    @intrinsic
    def new(_: Any, other: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            room = cgutils.alloca_once(
                builder, ir.ArrayType(cgutils.intp_t, ctypes.sizeof(kind) // 8), zfill=True
            )
            return builder.bitcast(room, cgutils.voidptr_t)

        return Record(kind, other.real)(other), code

    return new


@intrinsic(prefer_literal=True)
def local_array(_: Any, like: Any, length: Any) -> Any:
    """Allocate `length` entries, of the type that `like` points to, on the caller's stack."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(like.dtype), size=length.literal_value)

    return like(like, length), code


@intrinsic
def rounded(_: Any, number: Any, like: Any) -> Any:
    """Cast `number` to the dtype of the array `like`, so that arithmetic with its entries keeps that dtype."""
    return like.dtype(number, like), lambda context, builder, _, values: context.cast(
        builder, values[0], number, like.dtype
    )


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at that address, which returns nothing, with a tuple of arguments."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1], len(arguments))
        function = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.int64, arguments), code


@intrinsic
def copy(_: Any, target: Any, source: Any, count: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.raw_memcpy(builder, *values, target.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(target, target, types.int64), code


@intrinsic
def clear(_: Any, target: Any, count: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.memset(
            builder, values[0], builder.mul(values[1], cgutils.intp_t(target.dtype.bitwidth // 8)), 0
        )
        return context.get_dummy_value()

    return types.none(target, types.int64), code


@reordered
def add_scaled(target: Any, source: Any, factor: float, count: int) -> None:
    weight = rounded(factor, target)
    for i in range(count):
        target[i] += weight * source[i]


@reordered
def dot(a: Any, b: Any, count: int) -> float:
    """The dot product, summed in float64, where squares of float32 numbers neither overflow nor vanish."""
    total = 0.0
    for i in range(count):
        total += types.float64(a[i]) * b[i]
    return total
