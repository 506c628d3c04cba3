"""Keep solvers and spectra in float32 or float64."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def require_full_precision(dtype: torch.dtype) -> None:
    """Raise unless `dtype` is float32 or float64."""
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"The network has dtype {dtype}, whose few digits lose small steps. Call net.float() first."
        )


def no_autocast(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate `function` so that it runs with autocast off.

    Half-precision products would swamp an error estimate, and `torch.linalg` does not take them.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    return wrapped
