"""Machine code, compiled once for each processor and then read from the disk.

Numba's own cache needs all of Numba loaded, which takes several times as long as the default run. It also
overlooks changes in other files, and two processes that write to it at once can mix up their functions.
"""

import contextlib
import functools
import hashlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import torch

from hebbtorch._warnings import warn
from hebbtorch.kernels import UnavailableError
from hebbtorch.kernels.layout import FEATURES, PROCESSOR

_PACKAGE = Path(__file__).parent
_LOADING = threading.Lock()
_loaded: dict[Hashable, dict[str, int] | str] = {}  # each function's address, or why there is none
_engines: list[Any] = []  # they keep the code in memory


def address(function: str, dtype: torch.dtype) -> int:
    """Return the address of a function in `loops`, such as "floats.expand", compiled for `dtype`."""

    def translate() -> str:
        _announce("Compiling hebbtorch's kernels. This takes some seconds, once for each kind of run.")
        from hebbtorch.kernels.loops import build

        return build.translate(function, dtype.itemsize)

    return written((function, dtype), translate)["kernel"]


def written(key: tuple[Any, ...], write: Callable[[], str]) -> dict[str, int]:
    """Return the address of each function in an LLVM module, which is compiled only if it is not cached.

    `write` returns the module's source. `key` identifies the module, and its first entry goes into the file's
    name. A failure warns once, and raises `UnavailableError` at every call.
    """
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        raise UnavailableError("NUMBA_DISABLE_JIT is set")
    with _LOADING:
        if key not in _loaded:
            try:
                _loaded[key] = _load(key, write)
            except Exception as error:
                cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                is_first = not any(isinstance(each, str) for each in _loaded.values())
                _loaded[key] = f"the kernels could not be compiled or loaded ({cause})"
                if is_first:
                    warn(f"Plain torch takes over, and may be much slower, since {_loaded[key]}.")
    if isinstance(found := _loaded[key], str):
        raise UnavailableError(found)
    return found


def _load(key: tuple[Any, ...], write: Callable[[], str]) -> dict[str, int]:
    """Load a module's machine code from the disk, compiling and saving it first if it is not there."""
    llvm.check_jit_execution()
    machine = target_machine(llvm.get_process_triple(), PROCESSOR, FEATURES)
    name = (
        f"hebbtorch-{key[0]}-{hashlib.sha256(repr((key, _fingerprint())).encode()).hexdigest()[:16]}.kernel"
    )
    if (stored := _read(name)) is None:
        _save(name, stored := compile_module(write(), machine))
    functions, _, code = stored.partition(b"\n")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return {function: int(engine.get_function_address(function)) for function in functions.decode().split()}


def target_machine(triple: str, processor: str, features: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(processor, features, opt=3, codemodel="jitdefault", jit=True)


def compile_module(source: str, machine: Any) -> bytes:
    """Optimise and compile LLVM source. Returns a line with the functions' names, and then the object code."""
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    builder.getModulePassManager().run(module, builder)
    # LLVM ends the whole process if it meets a call that it cannot link.
    called = {
        each.name for each in module.functions if each.is_declaration and not each.name.startswith("llvm.")
    }
    if missing := called - {"exp", "log", "log1p", "sqrt"}:
        raise RuntimeError(f"the code calls {', '.join(sorted(missing))}")
    offered = [
        each.name for each in module.functions if not each.is_declaration and each.linkage.name == "external"
    ]
    return " ".join(offered).encode() + b"\n" + bytes(machine.emit_object(module))


@functools.cache
def _fingerprint() -> str:
    """A digest of all that the machine code depends on: the processor, LLVM and this package's source."""
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    facts = [llvm.get_process_triple(), PROCESSOR, FEATURES, llvmlite.__version__]
    return hashlib.sha256(repr(facts).encode() + b"".join(sources)).hexdigest()


def _folders() -> list[Path]:
    """The folders that may hold the cache, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hebbtorch")
    return [_PACKAGE / "__pycache__", own] if own.is_absolute() else [_PACKAGE / "__pycache__"]


def _read(name: str) -> bytes | None:
    """Return a cached file's contents, or None if it is missing or damaged.

    A file starts with the digest of the rest, since damaged code would crash the process.
    """
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def _save(name: str, code: bytes) -> None:
    if not any(_write(folder / name, hashlib.sha256(code).digest() + code) for folder in _folders()):
        _announce(
            "The compiled kernels could not be saved. Set NUMBA_CACHE_DIR to a folder that can be written."
        )


def _write(path: Path, content: bytes) -> bool:
    """Write a file atomically, and return whether that worked."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


@functools.cache
def _announce(sentence: str) -> None:
    """Print a sentence, only once in each process."""
    print(sentence, file=sys.stderr, flush=True)
