"""The bound on an adaptive run's work."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from hebbtorch._errors import ConvergenceError

_TRIES, _STRETCH = 5000, 0.1  # by default so many tries must cover so much of τ


class StepLimitError(ConvergenceError):
    """An adaptive run used up its steps. `run` has what it recorded until then, and can be continued."""

    run: Any = None


@dataclass(frozen=True)
class StepLimit:
    """At most `total` tries, or with None, no crawling. `tries` counts from the time `since`."""

    total: int | None
    since: float
    tries: int = 0

    @property
    def most(self) -> int:
        return self.total or _TRIES

    @property
    def stretch(self) -> float:
        """The time after which the count starts again."""
        return math.inf if self.total else _STRETCH

    def excused(self, t: float) -> Self:
        """Following a member to where it diverges takes many steps, which the others need not answer for."""
        return self if self.total else replace(self, since=t, tries=0)

    def after_try(self, t: float, h: float, *, forced: bool) -> Self:
        """A try is `forced` if a stimulus or the user cut it short, which is no sign of trouble."""
        if t - self.since >= self.stretch:
            return self.excused(t)
        if self.tries >= self.most:
            raise self.error(t, h)
        return self if forced and self.total is None else type(self)(self.total, self.since, self.tries + 1)

    def error(self, t: float, h: float) -> StepLimitError:
        used = f"max_steps={self.total}" if self.total else f"{_TRIES:,} steps within {_STRETCH:g} tau"
        return StepLimitError(f"The solver used up {used}, at {t:.6g} tau and with steps of {h:.2g} tau.")
