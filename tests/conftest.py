import gc
import os

from hypothesis import HealthCheck, settings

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


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage searches all that has been imported
