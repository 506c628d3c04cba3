"""A config's `cell._target_`: the user's own class, from an installed module or from a file in the working folder."""

import contextlib
import hashlib
import importlib
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterator

import hydra
import torch

from hebbtorch.app.config import flatten
from hebbtorch.app.errors import brief
from hebbtorch.app.schema import Config, OwnCell
from hebbtorch.cells import Cell
from hebbtorch.cells.checks import check_variables


def build(config: Config, settings: OwnCell) -> Cell:
    """Build the user's cell. Anything that it draws from torch's global stream follows the config's seed."""
    with _importing(settings), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed % 2**64)
        cell = hydra.utils.instantiate({"_target_": settings.target, **settings.arguments}, _convert_="all")
    check_variables(cell)
    return cell.to(config.torch_dtype)


def fingerprint(settings: OwnCell) -> str | None:
    """A digest of the files that define the user's classes and their bases, so that an edit counts as another config."""
    named = flatten({"_target_": settings.target, **settings.arguments})
    with _importing(settings):
        targets = [pkgutil.resolve_name(value) for key, value in named.items() if key.endswith("_target_")]
    modules = {each.__module__ for target in targets for each in getattr(target, "__mro__", [target])}
    sources = []
    for name in sorted(modules):
        with contextlib.suppress(OSError, TypeError):  # it has no source
            if name.partition(".")[0] not in ("hebbtorch", "torch", *sys.stdlib_module_names):
                sources.append(inspect.getsource(sys.modules[name]))
    return hashlib.sha256(repr(sources).encode()).hexdigest()[:16] if sources else None


@contextlib.contextmanager
def _importing(settings: OwnCell) -> Iterator[None]:
    """Make the working folder importable, as `python -m` would, and word any failure for the user."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    importlib.invalidate_caches()
    try:
        yield
    except Exception as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ValueError(
            f"cell._target_={settings.target} failed with {brief(cause).rstrip('.')}. Name a subclass of ht.cells.Cell "
            "as module.Class, where module.py is in this folder or installed, and give its arguments as +cell.key=value."
        ) from error
