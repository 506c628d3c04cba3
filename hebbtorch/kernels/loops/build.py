"""From a function of the loops to an LLVM module that stands alone: it calls neither Python nor Numba's runtime."""

import importlib
import inspect

import llvmlite.binding as llvm
import numba

from hebbtorch.kernels.loops.memory import type_of
from hebbtorch.kernels.loops.options import OPTIONS


def translate(name: str, itemsize: int) -> str:
    """The module whose one function, "kernel", is the one of that `name`, with the arguments that it is annotated with."""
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
