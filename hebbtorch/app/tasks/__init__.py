"""The tasks. Each is a module, named as in the config, with `run(config, task, report)`.

Its `HEADLINE` names the metrics that a sweep prints and plots.
"""

import hashlib
import importlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from hebbtorch.app import own_cell
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, OwnCell
from hebbtorch.reading.limits import MAX_BYTES
from hebbtorch.reading.patterns import images_in
from hebbtorch.reading.sorter_files import FILES, sorter_folder


def run(config: Config, report: Report) -> None:
    importlib.import_module(f"{__name__}.{config.task.name}").run(config, config.task, report)


def headline(config: Mapping[str, Any], metrics: Collection[str]) -> list[str]:
    """The names of the metrics that a sweep prints and plots for a stored run."""
    wanted = importlib.import_module(f"{__name__}.{config['task']['name']}").HEADLINE
    return [name for name in wanted or list(metrics)[:4] if name in metrics]


def fingerprints(config: Config) -> dict[str, str]:
    """A digest of each file that the task reads, so that a changed file counts as a changed config."""
    named = {f"task.{key}": getattr(config.task, key, None) for key in ("file", "stimulus_file")}
    named |= {
        f"network.{key}": getattr(config.network, key, None) for key in ("patterns_file", "weights_file")
    }
    paths = {key: Path(name).expanduser() for key, name in named.items() if name is not None}
    digests = {key: _digest(sorter_folder(path) or path) for key, path in paths.items()}
    if isinstance(config.cell, OwnCell):
        digests["cell._target_"] = own_cell.fingerprint(config.cell)
    return {f"the contents of {key}": digest for key, digest in digests.items() if digest is not None}


def _digest(path: Path) -> str | None:
    """A digest of a file with its companions, or of a folder. It is None for a file that the reader will refuse."""
    if path.is_dir():
        return _of_all([path / name for name in FILES] if sorter_folder(path) else images_in(path))
    if not (path.is_file() and os.access(path, os.R_OK) and path.stat().st_size <= MAX_BYTES):
        return None
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    for suffix in {".vhdr": (".eeg", ".dat"), ".set": (".fdt",)}.get(path.suffix.lower(), ()):
        digest.update(str(_digest(path.with_suffix(suffix))).encode())
    return digest.hexdigest()[:16]


def _of_all(files: list[Path]) -> str:
    return hashlib.sha256(repr([(file.name, _digest(file)) for file in files]).encode()).hexdigest()[:16]
