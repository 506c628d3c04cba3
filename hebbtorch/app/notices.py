"""Pass on what the library logs, such as the memory that a run is about to need."""

import contextlib
import logging
from collections.abc import Callable, Iterator


class _Forward(logging.Handler):
    """Passes log records on. A task may start hundreds of runs, so a notice of memory must double the last to be shown."""

    def __init__(self, say: Callable[[str], None]) -> None:
        super().__init__()
        self.say, self.largest = say, 0.0

    def emit(self, record: logging.LogRecord) -> None:
        needed = getattr(record, "needed", None)
        if needed is None or needed > 2 * self.largest:
            self.largest = needed or self.largest
            self.say(record.getMessage())


@contextlib.contextmanager
def forwarded(say: Callable[[str], None]) -> Iterator[None]:
    """Send the library's log records to `say` for the length of a block."""
    logger, handler = logging.getLogger("hebbtorch"), _Forward(say)
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
