"""Translate a function of the loops into a standalone LLVM module, which calls neither Python nor Numba."""

import importlib
import inspect

import llvmlite.binding as llvm
import numba

from hebbtorch.kernels.loops.memory import type_of
from hebbtorch.kernels.loops.options import OPTIONS


def translate(name: str, itemsize: int) -> str:
    """Return the LLVM source of the function `name`, such as "floats.expand", for reals of `itemsize` bytes.

    The module exports it as "kernel". Its argument types come from the function's annotations.
    """
    file, _, function = name.partition(".")
    source = getattr(importlib.import_module(f"{__package__}.{file}"), function)
    real = numba.float32 if itemsize == 4 else numba.float64
    arguments = [type_of(each.annotation, real) for each in inspect.signature(source).parameters.values()]
    compiled = numba.cfunc(numba.void(*arguments), **OPTIONS)(source)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = "kernel"
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != "kernel":
            symbol.linkage = "internal"
    return str(module)
