"""Names of run folders and of a sweep's jobs. conf/config.yaml calls them as resolvers."""

import contextlib
import hashlib
import itertools
import os
import re
import time
from collections.abc import Collection, Iterable
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from hebbtorch.app.schema import OPERATIONAL

OUTPUTS = Path("outputs")
_MAX_BYTES = 90  # of a job's name before its hash; Windows stops at 260 for a whole path


def settings(overrides: Iterable[str]) -> dict[str, str]:
    """The overrides that can change a job's numbers, sorted, with one spelling for each number."""
    found = {}
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        if key not in OPERATIONAL and not key.startswith(("hydra.", "hydra/")):
            with contextlib.suppress(ValueError):
                value = value if value.isdigit() else repr(float(value)).removesuffix(".0")
            found[key] = value
    return dict(sorted(found.items()))


def job_name(overrides: Iterable[str], sweep: str | Path | None = None, fixed: Collection[str] = ()) -> str:
    """Name a job's folder after its settings, with those that the sweep varies before the `fixed` ones.

    TensorBoard names a run after its folder and cuts long names off, so what tells the jobs apart comes first.
    If the `sweep` folder already has a job with these settings, in any order, that job keeps its name.
    """
    parts = {key: f"{key}={value}" for key, value in settings(overrides).items()} or {"": "defaults"}
    suffix = "-" + hashlib.sha256(",".join(parts.values()).encode()).hexdigest()[:8]
    for name in sorted(os.listdir(sweep)) if sweep is not None and os.path.isdir(sweep) else ():
        if name.endswith(suffix) or set(name.split(",")) == set(parts.values()):
            return name
    name = ",".join(parts[key] for key in sorted(parts, key=lambda key: key in fixed))
    safe = re.sub(r"[^\w.,=+-]+", "_", name).encode()[:_MAX_BYTES].decode(errors="ignore")
    return name if safe == name else safe + suffix


def fixed_keys(typed: Iterable[str]) -> tuple[str, ...]:
    """The keys to which a sweep's command line gives a single value."""
    overrides = OverridesParser.create().parse_overrides(list(typed))
    return tuple(each.key_or_group for each in overrides if not each.is_sweep_override())


def output_folder(name: object) -> str:
    """The folder of a run or a sweep: outputs/<name>, or without a name a new one that is named for the time."""
    if name is not None:
        if Path(str(name)).is_absolute() or not Path(str(name)).parts or ".." in Path(str(name)).parts:
            raise ValueError(
                f"name={name} is not inside outputs/. Use hydra.run.dir or hydra.sweep.dir for that."
            )
        return str(_named(str(name)).absolute())
    OUTPUTS.mkdir(exist_ok=True)
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        folder = OUTPUTS / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()  # of two runs that try at once, exactly one succeeds
            break
    return str(folder.absolute())


def respelled(text: str) -> str | None:
    """How Hydra would spell a word that it takes for a number or a flag, such as 1.1 for 1.10. It is None if that is no change."""
    with contextlib.suppress(HydraException):
        value = OverridesParser.create().parse_override(f"key={text}").value()
        if isinstance(value, int | float) and str(value) != text:
            return str(value)
    return None


def _named(name: str) -> Path:
    """The folder of a named run.

    A sweep may be stored under Hydra's spelling of its name, such as 20240105 for 2024_01_05. It stays where it is.
    """
    if not (OUTPUTS / name).exists() and (old := respelled(name)) is not None:
        with contextlib.suppress(OSError):
            typed = rf"^\s*- \+*name='?{re.escape(name)}'?$"
            if re.search(typed, (OUTPUTS / old / "multirun.yaml").read_text(encoding="utf-8"), re.MULTILINE):
                return OUTPUTS / old
    return OUTPUTS / name


def display(folder: Path) -> Path:
    """The path as the command prints it: relative to the working folder, if it lies inside."""
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


# They are registered on import, so that they also exist in a launcher's workers. Hydra hands its cache on to each job,
# so all jobs of a sweep get the folder and the fixed keys that were found from the sweep's own command line.
OmegaConf.register_new_resolver("hebbtorch.folder", output_folder, use_cache=True, replace=True)
OmegaConf.register_new_resolver("hebbtorch.fixed", fixed_keys, use_cache=True, replace=True)
OmegaConf.register_new_resolver("hebbtorch.job", job_name, replace=True)
