"""From the loops to an LLVM module that stands alone: it calls neither Python nor Numba's runtime."""

from typing import Any

import llvmlite.binding as llvm
import numba

from hebbtorch.kernels.loops import floats, signs, synapses
from hebbtorch.kernels.loops.fused import serving
from hebbtorch.kernels.loops.memory import OPTIONS


def translate(storage: str, entry: str, machine: Any) -> Any:
    """The module whose one function, `entry`, serves requests."""
    serve = synapses.serve if storage == "synapses" else serving({"signs": signs, "floats": floats}[storage])
    compiled = numba.cfunc("void(int64)", **OPTIONS)(serve)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != entry:
            symbol.linkage = "internal"
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    missing = [
        each.name for each in module.functions if each.is_declaration and not each.name.startswith("llvm.")
    ]
    if missing:
        raise RuntimeError(
            f"The kernels call {', '.join(missing)}. Set NUMBA_DISABLE_JIT=1 to run without them."
        )
    return module
