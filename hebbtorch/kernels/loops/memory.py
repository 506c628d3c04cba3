"""Arrays from addresses, and counters that threads share."""

from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic, register_jitable

from hebbtorch.kernels import layout

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True}
INLINE = OPTIONS | {"forceinline": True, "no_cfunc_wrapper": True}
inline = register_jitable(**INLINE)

count_blocks = inline(layout.count_blocks)


def record_type(request: Any) -> np.dtype:
    return np.dtype([(name, np.int64) for name, *_ in request._fields_], align=True)


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(types.int64), code


@inline
def array(address: int, shape: Any, dtype: Any, offset: int = 0) -> Any:
    """The array that starts `offset` floats after `address`."""
    return carray(_pointer(address + 4 * offset), shape, dtype)


@intrinsic(prefer_literal=True)
def take_number(_: Any, record: Any, field: Any) -> Any:
    """Raise a field of `record` by one and return what it was, with all that other threads wrote before they did."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one, start = (
            context.get_constant(types.int64, 1),
            builder.ptrtoint(values[0], context.get_value_type(types.int64)),
        )
        address = builder.add(start, one.type(record.offset(field.literal_value)))
        return builder.atomic_rmw("add", builder.inttoptr(address, one.type.as_pointer()), one, "seq_cst")

    return types.int64(record, field), code
