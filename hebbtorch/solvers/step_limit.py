"""The bound on an adaptive run's work."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from hebbtorch._errors import ConvergenceError

_TRIES, _STRETCH = 5000, 0.1  # by default, this many tries must advance the clock by this many τ


class StepLimitError(ConvergenceError):
    """An adaptive run used up its steps. `run` holds its records until then, and can be continued."""

    run: Any = None


@dataclass(frozen=True)
class StepLimit:
    """Counts the steps that an adaptive run tries, and raises when they are too many.

    Attributes:
        total: The most tries in the whole run. With None, the limit applies to each short stretch of time.
        since: The time at which the count started.
        tries: The tries since then.
    """

    total: int | None
    since: float
    tries: int = 0

    @property
    def most(self) -> int:
        """The most tries within one `stretch`."""
        return self.total or _TRIES

    @property
    def stretch(self) -> float:
        """The time after which the count starts again."""
        return math.inf if self.total else _STRETCH

    def restarted(self, t: float) -> Self:
        """Start the count again at `t`, unless the limit is on the total.

        This also follows a member's divergence, whose many small steps should not count against the others.
        """
        return self if self.total else replace(self, since=t, tries=0)

    def after_try(self, t: float, h: float, *, forced: bool) -> Self:
        """Count a try of length `h` at time `t`, or raise `StepLimitError`.

        A try is `forced` if a break, the run's end or `max_step` cut it short. It counts only towards a
        `total`.
        """
        if t - self.since >= self.stretch:
            return self.restarted(t)
        if self.tries >= self.most:
            raise self.error(t, h)
        return self if forced and self.total is None else type(self)(self.total, self.since, self.tries + 1)

    def error(self, t: float, h: float) -> StepLimitError:
        used = f"max_steps={self.total}" if self.total else f"{_TRIES:,} steps within {_STRETCH:g} tau"
        return StepLimitError(f"The solver used up {used}, at {t:.6g} tau and with steps of {h:.2g} tau.")
