"""Keep solvers and spectra in the network's own dtype."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def no_autocast(function: Callable[P, R]) -> Callable[P, R]:
    """Half-precision products would swamp an error estimate, and `torch.linalg` does not take them."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    return wrapped
