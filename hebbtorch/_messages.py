"""Short lists of things, for notes and errors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def abridged(
    items: Sequence[Any] | np.ndarray,
    most: int = 5,
    separator: str = ", ",
    describe: Callable[[Any], str] = str,
) -> str:
    """The first few items and a count of the others, as in "a, b and 3 more" or "a; b; and 3 more"."""
    shown = separator.join(map(describe, items[:most]))
    if len(items) <= most:
        return shown
    return f"{shown}{separator.lstrip(',')}and {len(items) - most} more"


def listing(noun: str, items: Sequence[int] | Sequence[str]) -> str:
    """The items after their noun, as in "row 4" or "rows 4, 5"."""
    return f"{noun}{'s' if len(items) > 1 else ''} {abridged(items)}"
