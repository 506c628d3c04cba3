"""The tasks. Each is a module, named as in the config, with `run(config, task, report)` and `HEADLINE`."""

import hashlib
import importlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.reading.limits import MAX_BYTES


def run(config: Config, report: Report) -> None:
    importlib.import_module(f"{__name__}.{config.task.name}").run(config, config.task, report)


def headline(config: Mapping[str, Any], metrics: Collection[str]) -> list[str]:
    """Those of a stored run's metrics that a sweep prints and plots."""
    wanted = importlib.import_module(f"{__name__}.{config['task']['name']}").HEADLINE
    return [name for name in wanted or list(metrics)[:4] if name in metrics]


def fingerprints(config: Config) -> dict[str, str]:
    """A digest of each file that the task reads, so that a changed file counts as a changed config."""
    digests = {}
    for key in ("file", "stimulus_file"):
        path = Path(getattr(config.task, key, None) or "").expanduser()
        if path.is_file() and os.access(path, os.R_OK) and path.stat().st_size <= MAX_BYTES:
            with path.open("rb") as file:  # of any other, the reader will say what is wrong
                digests[f"the contents of task.{key}"] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return digests
