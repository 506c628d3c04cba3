"""How Numba compiles a function of the loops: as far as LLVM's own language, and no further.

It would otherwise optimise each function and make machine code of it, and do so again inside every caller. That takes half
of the time, and is of no use, since `kernels.cache` does both for the finished module.
"""

from typing import Any

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Unfinished(JITCodeLibrary):
    """If a later Numba has other names for these methods, compiling only takes longer."""

    _final_module: Any

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Numba's own engine gets the variables, which it looks up, and is told that the functions are elsewhere."""
        whole, self._final_module = self._final_module, self._final_module.clone()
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
reordered = njit(fastmath={"reassoc", "contract"}, **_INTERNAL)  # for sums, which may then go into registers
