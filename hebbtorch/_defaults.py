"""Defaults that look like ordinary values in a signature, but show whether the caller passed the argument.

For example, `activation="tanh"` is refused beside `cell=` only if the user wrote it.
"""

from typing import Any


class DefaultText(str):
    pass


class DefaultInteger(int):
    pass


class DefaultNumber(float):
    pass


def is_default(value: Any) -> bool:
    """Whether `value` is one of these defaults, so that the caller left the argument out."""
    return isinstance(value, DefaultText | DefaultInteger | DefaultNumber)


TANH, CURRENT = DefaultText("tanh"), DefaultText("current")
