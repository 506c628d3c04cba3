"""Defaults that read as their value in a signature, and can still be told from the same value when it is passed."""

from typing import Any


class DefaultText(str):
    pass


class DefaultInteger(int):
    pass


class DefaultNumber(float):
    pass


def is_default(value: Any) -> bool:
    return isinstance(value, DefaultText | DefaultInteger | DefaultNumber)


TANH, CURRENT = DefaultText("tanh"), DefaultText("current")
