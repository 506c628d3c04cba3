"""Numba's options for the loops, under which it stops at unoptimised LLVM IR.

Numba would otherwise optimise each function and make machine code of it, and do so again inside every caller.
That takes half of the time, and is of no use, since `kernels.cache` does both for the finished module.
"""

from typing import Any

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unfinished(JITCodeLibrary):
    """A Numba code library that skips optimisation and machine code.

    It overrides private methods. If a later Numba renames them, compiling only takes longer.
    """

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Give Numba's engine the global variables, which it looks up, and mark all functions as external."""
        whole = self._final_module
        self._final_module = self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()
        self._final_module = whole


class _Translator(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "hebbtorch")


OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "pipeline_class": _Translator,
}
_INTERNAL = OPTIONS | {"no_cfunc_wrapper": True}

compiled, inline = njit(**_INTERNAL), njit(forceinline=True, **_INTERNAL)
reordered = njit(fastmath={"reassoc", "contract"}, **_INTERNAL)  # lets LLVM vectorise sums
