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
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from hebbtorch.kernels.layout import FEATURES, PROCESSOR

_PACKAGE, _ENTRY = Path(__file__).parent, "kernel"
_LOADING = threading.Lock()


def address(storage: str) -> int:
    """Of the C function that serves requests on patterns stored as "signs" or as "floats", or on "synapses"."""
    with _LOADING:
        return int(_engine(storage).get_function_address(_ENTRY))


@functools.cache
def _engine(storage: str) -> Any:
    """What keeps the code in memory."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(PROCESSOR, FEATURES, opt=3, codemodel="jitdefault", jit=True)
    name = f"hebbtorch-{storage}-{_fingerprint()}.kernel"
    code = _read(name) or _compile(storage, name, machine)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _fingerprint() -> str:
    sources = (path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
    facts = [llvm.get_process_triple(), PROCESSOR, FEATURES, llvmlite.__version__, *sources]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hebbtorch")
    return [_PACKAGE / "__pycache__", own] if own.is_absolute() else [_PACKAGE / "__pycache__"]


def _read(name: str) -> bytes | None:
    """A file starts with the digest of the rest, since damaged code would crash the process."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def _compile(storage: str, name: str, machine: Any) -> bytes:
    _announce("Compiling hebbtorch's kernels. This takes some seconds, once.")
    from hebbtorch.kernels.loops.build import translate

    code: bytes = machine.emit_object(translate(storage, _ENTRY, machine))
    if not any(_write(folder / name, hashlib.sha256(code).digest() + code) for folder in _folders()):
        _announce(
            "The compiled kernels could not be saved. Set NUMBA_CACHE_DIR to a folder that can be written."
        )
    return code


def _write(path: Path, content: bytes) -> bool:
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
    print(sentence, file=sys.stderr, flush=True)
