import contextlib
import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.paths import on_path

# The same examples on every machine. PROPERTY_SCALE=100 tries a hundred times as many.
settings.register_profile(
    "seeded",
    max_examples=25 * int(os.environ.get("PROPERTY_SCALE", 1)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _forced_path():
    """FORCE_PATH=compiled sends even the smallest runs through the compiled loop, and FORCE_PATH=plain none."""
    with on_path(os.environ["FORCE_PATH"]) if "FORCE_PATH" in os.environ else contextlib.nullcontext():
        yield


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage searches all that has been imported
