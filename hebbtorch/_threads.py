"""Keep NumPy's and SciPy's threads out of the way of torch's."""

import functools
from contextlib import AbstractContextManager
from typing import Any


def serial_blas() -> AbstractContextManager[Any]:
    """Return a context in which NumPy's and SciPy's BLAS use one thread.

    It is for loops that alternate between torch and small BLAS calls. Idle threads of both pools wait by
    spinning, so each pool would take the cores from the other.
    """
    return _controller().limit(limits=1)


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(internal_api="openblas")
