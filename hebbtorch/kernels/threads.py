"""The threads on which compiled code runs in parallel, and the call into that code.

They are torch's own OpenMP threads if those can be found. They wait by spinning between operations, so a
second pool would have to compete with them for the cores.
"""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

from hebbtorch.kernels import FIRST_PROCESS, cache
from hebbtorch.kernels.structures import Structure, Threads

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Parallel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def _find_openmp() -> Any:
    """Find `GOMP_parallel` in the libraries that torch links to, or return None.

    GNU, LLVM and Intel OpenMP all offer this entry point on Unix.
    """
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


@functools.cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """Return a pool of `helpers` threads. `process` is in the cache's key, as a fork inherits no threads."""
    return ThreadPoolExecutor(helpers)


@_Parallel
def _on_python_threads(function: int, argument: int, threads: int, _: int) -> None:
    """Do what `GOMP_parallel` does, on Python's threads.

    Each thread takes shares of the work until none is left, so the work is finished even if no helper starts.
    """
    others = []
    try:
        others = [
            _pool(os.getpid(), threads - 1).submit(_Function(function), argument) for _ in range(threads - 1)
        ]
    finally:  # nothing can be raised through compiled code, so the work must be done whatever happens
        _Function(function)(argument)
        for other in others:
            if not other.cancel():
                other.result()


_OPENMP = _find_openmp()


ALONE = Threads(count=1)


def team(multiplications: float) -> Threads:
    """Choose the threads for work of that many multiplications between two synchronisations.

    Small work gets one thread. So does a forked process, which has lost OpenMP's threads.
    """
    parallel, least = (_on_python_threads, 2**23) if _OPENMP is None else (_OPENMP, 2**17)
    if multiplications < least or os.getpid() != FIRST_PROCESS:
        return ALONE
    return Threads(parallel=ctypes.c_void_p.from_buffer(parallel).value, count=torch.get_num_threads())


def launch(function: str, dtype: torch.dtype, argument: Structure) -> None:
    """Call one of the functions in `loops`. The call releases the GIL, so other Python threads go on."""
    _Function(cache.address(function, dtype))(ctypes.addressof(argument))
