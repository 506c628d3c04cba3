"""The files of a run folder, and reading them back."""

from __future__ import annotations

import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hebbtorch.runs.migrations import migrate

FORMAT_VERSION = 1
SUMMARY, RESULTS, FIGURES, LOG = "summary.json", "results.npz", "figures", "run.log"
RULE, MODES, TABLE = "rule.pt", "modes.csv", "sweep.csv"
PRODUCTS = (RESULTS, RULE, MODES)


@dataclass(frozen=True, repr=False, eq=False)
class StoredRun:
    """What a run of the `hebbtorch` command left in its folder, as `load_run` reads it.

    Attributes:
        config: The resolved settings, as nested dicts. Any setting that is newer than the run is filled in.
        metrics: The run's numbers by name, with None where one is undefined.
        arrays: The NumPy arrays of `results.npz` by name. It is empty if the run ended before it saved any.
        status: `"ok"`, `"failed"` or `"interrupted"`.
        environment: The versions of Python and the libraries, the device, and the number of threads.
        test: The name of the test that gave the metric `p_value`, or None if there is none.
    """

    config: dict[str, Any]
    metrics: dict[str, float | None]
    arrays: dict[str, np.ndarray]
    status: str
    environment: dict[str, Any]
    test: str | None = None

    def __repr__(self) -> str:
        return f"StoredRun(status={self.status!r}, metrics={self.metrics}, arrays={list(self.arrays)})"


def load_run(folder: str | os.PathLike[str]) -> StoredRun:
    """Read the settings and results that a run of the `hebbtorch` command stored.

    A run that failed or was interrupted opens too, so check its `status`. Nothing is unpickled. To draw the
    run's networks again, use `load_network`.

    Args:
        folder: The folder of one run, which holds `summary.json`. For a sweep, pass that of one of its jobs.

    Returns:
        The run's `config`, `metrics`, `arrays`, `status` and `environment`.

    Raises:
        FileNotFoundError: If the folder has no summary, as while the run is going or if it was killed.
        ValueError: If the summary or the arrays are damaged, or in a format newer than this version reads.

    Examples:
        After `hebbtorch task=spectrum name=first`:

        >>> run = ht.load_run("outputs/first")  # doctest: +SKIP
        >>> run.status, run.config["task"]["name"]  # doctest: +SKIP
        ('ok', 'spectrum')
    """
    summary = require_summary(folder := Path(folder))
    arrays = {}
    if summary["status"] == "ok" or (folder / RESULTS).exists():
        try:
            with (folder / RESULTS).open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{folder / RESULTS} is missing or damaged. Delete it and run the job again."
            ) from error
    return StoredRun(
        summary["config"],
        summary["metrics"],
        arrays,
        summary["status"],
        summary["environment"],
        summary.get("test"),
    )


def require_summary(folder: Path) -> dict[str, Any]:
    """The folder's summary. Raises `FileNotFoundError` if it has none."""
    if (summary := read_summary(folder)) is None:
        hint = (
            "the folder of one of its jobs" if (folder / TABLE).exists() else "the folder of a run that ended"
        )
        raise FileNotFoundError(f"{folder} has no {SUMMARY}. Pass {hint}.")
    return summary


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary with any newer settings filled in, or None if it has none."""
    path = folder / SUMMARY
    if not path.is_file():
        return None
    try:
        summary = json.loads(path.read_bytes())
        newer = summary["format_version"] > FORMAT_VERSION
        whole = summary.keys() >= {"status", "metrics", "config", "environment"}
    except (ValueError, KeyError, TypeError):
        newer = whole = False
    if newer:
        raise ValueError(
            f"{path} has format_version {summary['format_version']}, and this hebbtorch reads up to "
            f"{FORMAT_VERSION}. Upgrade hebbtorch."
        )
    if not whole:
        raise ValueError(
            f"{path} is damaged, or is not a summary from hebbtorch. Move it away, or use another folder."
        )
    return migrate(summary)
