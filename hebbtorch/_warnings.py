"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("hebbtorch.", "torch.", "contextlib")


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning that points at the first caller outside hebbtorch and torch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
