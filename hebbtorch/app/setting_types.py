"""The types of settings. Each annotation carries the check that converts its value."""

import re
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

from hebbtorch import _checks

Check = Callable[[str, Any], Any]


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def list_of(check: Check) -> Check:
    return lambda name, value: [check(name, item) for item in (value if isinstance(value, list) else [value])]


def one_of(*options: str) -> Check:
    return partial(_checks.choice, options=options)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name}={value!r} is not true or false. Pass one of those.")
    return value


def as_text(name: str, value: Any) -> str:
    if isinstance(value, list | dict) or value in (None, ""):
        raise TypeError(f"{name}={value!r} is not text. Pass a word, in quotes if it has commas or brackets.")
    return str(value)


def _share(name: str, value: Any) -> float:
    if (share := _checks.positive(name, value)) > 1:
        raise ValueError(f"{name}={share:g} is out of range. Pass a number above 0 and at most 1.")
    return share


def auto_or(check: Check) -> Check:
    """Extend a check so that it also lets the word "auto" through."""

    def checked(name: str, value: Any) -> Any:
        if isinstance(value, str) and value != "auto":
            raise ValueError(f"{name}={value!r} is unknown. Pass auto, a number or null.")
        return value if value == "auto" else check(name, value)

    return checked


def _noise(name: str, value: Any) -> float | dict[str, float]:
    """Check one level of noise, or a dict with a level for each variable."""
    if not isinstance(value, dict):
        return _checks.positive(name, value, or_zero=True)
    return {str(key): _checks.positive(f"{name}.{key}", level, or_zero=True) for key, level in value.items()}


def _shares(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, dict):
        raise TypeError(f"{name}={value!r} names no population. Pass {{name:share,...}}.")
    return {str(key): _checks.positive(f"{name}.{key}", share) for key, share in value.items()}


def _numbers(name: str, value: Any) -> Any:
    """Check one number, or lists of them nested to any depth."""
    return (
        [_numbers(name, item) for item in value] if isinstance(value, list) else _checks.number(name, value)
    )


def as_column(_: str, value: Any) -> Any:
    return value  # the reader knows which there are


def as_device(name: str, value: Any) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", str(value)):
        raise ValueError(f"{name}={value!r} is unknown. Choose from: auto, cpu, cuda, cuda:N.")
    return str(value)


Text = Annotated[str, as_text]
MaybeText = Annotated[str | None, optional(as_text)]
Flag = Annotated[bool, _flag]
Number = Annotated[float, _checks.number]
MaybeNumber = Annotated[float | None, optional(_checks.number)]
Positive = Annotated[float, _checks.positive]
MaybePositive = Annotated[float | None, optional(_checks.positive)]
NotNegative = Annotated[float, partial(_checks.positive, or_zero=True)]
MaybeNotNegative = Annotated[float | None, optional(partial(_checks.positive, or_zero=True))]
Share = Annotated[float, _share]
Count = Annotated[int, _checks.integer]
MaybeCount = Annotated[int | None, optional(_checks.integer)]
Index = Annotated[int, partial(_checks.integer, minimum=0)]
MaybeIndex = Annotated[int | None, optional(partial(_checks.integer, minimum=0))]
Noise = Annotated[float | dict[str, float], _noise]
Shares = Annotated[dict[str, float], _shares]
Numbers = Annotated[Any, _numbers]
Lags = Annotated[list[int], list_of(partial(_checks.integer, minimum=None))]
