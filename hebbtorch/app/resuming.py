"""Keep a job consistent with the results that its folder, or its sweep, already holds."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hebbtorch.app.config import default_settings, flatten
from hebbtorch.app.schema import OPERATIONAL, Config
from hebbtorch.runs.stored import SUMMARY, read_summary


def former_defaults(folder: Path, task: str, *, in_sweep: bool) -> dict[str, Any]:
    """The old values of the defaults that have changed since the run or sweep began.

    Each job stores them for those that are added later, so any one job of the sweep will do.
    """
    for other in _folders(folder, in_sweep):
        with contextlib.suppress(ValueError, OSError):  # that job reports its own damage
            summary = read_summary(other)
            if summary is not None and flatten(summary["config"]).get("task.name") == task:
                return dict(summary.get("former_defaults", {}))
    return {}


def _folders(folder: Path, in_sweep: bool) -> Iterator[Path]:
    yield folder
    if in_sweep:
        yield from (path.parent for path in folder.parent.glob(f"*/{SUMMARY}"))


def with_defaults(config: Config, former: dict[str, Any], typed: Collection[str]) -> Config:
    """Put the `former` defaults back, except where the command line or the user's own config file sets a value."""
    for setting, value in former.items():
        group, key = setting.split(".")
        option = getattr(config, group)
        if setting not in typed and getattr(option, key) == default_settings(group, option.name)[key]:
            config = replace(config, **{group: replace(option, **{key: value})})
    return config


def refuse_other_config(folder: Path, stored: dict[str, Any], summary: dict[str, Any]) -> None:
    """Raise an error that names the settings and files in which the stored run differs from this one."""
    old, new = (flatten(each["config"]) | each.get("inputs", {}) for each in (stored, summary))
    differences = [
        f"{key} ({old.get(key)} there, {new.get(key)} now)"
        for key in {**old, **new}
        if key not in OPERATIONAL and old.get(key) != new.get(key)
    ]
    if differences:
        raise ValueError(
            f"{folder} holds results of a different config: {', '.join(differences)}. "
            "Choose another name, or delete the folder."
        )
