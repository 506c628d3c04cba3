"""Send runs of any size down one path."""

import contextlib
from unittest import mock

from hebbtorch.dynamics import paths


@contextlib.contextmanager
def on_path(path):
    """On "compiled", a run that the loop cannot take is still plain."""
    patch = {"_LONG": 0} if path == "compiled" else {"_why_plain": lambda *_: "a test asks for it"}
    with mock.patch.multiple(paths, **patch):
        yield


def on_both(work):
    """The results of the compiled loop and of the plain path."""
    results = []
    for path in ("compiled", "plain"):
        with on_path(path):
            results.append(work())
    return results
