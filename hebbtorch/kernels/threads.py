"""Run a kernel on torch's own OpenMP threads.

Between operations those threads wait by spinning, so a second pool would have to fight them for the cores.
"""

import ctypes
import os
from collections.abc import Callable

import torch

from hebbtorch.kernels import FIRST_PROCESS
from hebbtorch.kernels.layout import Request, SparseRequest

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def _find_parallel() -> Callable[..., None] | None:
    """The entry point that GNU, LLVM and Intel OpenMP all offer on Unix, from the libraries that torch links to."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (
        [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint],
        None,
    )
    return parallel


_PARALLEL = _find_parallel()


def count_threads() -> int:
    """A forked process has lost OpenMP's threads, and would wait for them for ever."""
    return torch.get_num_threads() if _PARALLEL is not None and os.getpid() == FIRST_PROCESS else 1


def launch(kernel: int, request: Request | SparseRequest) -> None:
    """Call the kernel at that address in each of the request's threads. Other Python threads go on meanwhile."""
    request.started = request.finished = 0
    if request.threads > 1 and _PARALLEL is not None:
        # Always the whole team, since OpenMP would end the threads that a smaller one leaves out.
        _PARALLEL(kernel, ctypes.addressof(request), torch.get_num_threads(), 0)
    else:
        _Kernel(kernel)(ctypes.addressof(request))
