"""A config's `network.patterns_file`: read it, fit the config to it, and say if the rule does not suit it."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import torch

import hebbtorch as ht
from hebbtorch._warnings import warn
from hebbtorch.app.config import default_settings
from hebbtorch.app.errors import without_reader_options
from hebbtorch.app.schema import Config
from hebbtorch.model.readout import apply_to_patterns
from hebbtorch.reading.patterns import Patterns, images_in


def read(config: Config) -> Patterns:
    settings = config.network
    path = Path(str(settings.patterns_file)).expanduser().absolute()
    files = images_in(path) if path.is_dir() else [path]
    stamps = tuple((file.name, file.stat().st_ctime_ns) for file in files if file.is_file())
    try:
        return _read_once(path, stamps, settings.patterns_threshold, config.torch_dtype)
    except (OSError, ImportError, ValueError) as error:
        message = f"network.patterns_file: {error}".replace(" threshold=", " network.patterns_threshold=")
        raise ValueError(without_reader_options(message)) from error


@functools.lru_cache(1)
def _read_once(path: Path, stamps: object, threshold: float | str | None, dtype: torch.dtype) -> Patterns:
    """Read the patterns, or return those of the last call. `stamps` change with the files, and so renew the cache."""
    return ht.read_patterns(path, threshold=threshold, dtype=dtype)


def fit_config(config: Config, typed: Collection[str]) -> Config:
    """Give the config the sizes of its file of patterns.

    The batch becomes one network unless more were asked for, since all would store the same patterns.
    """
    settings = config.network
    if settings.patterns_file is None:
        return config
    defaults, (count, neurons) = default_settings("network", settings.name), read(config).values.shape
    chosen = {
        key
        for key in ("neurons", "alpha", "batch", "distribution")
        if f"network.{key}" in typed or getattr(settings, key) != defaults[key]
    }
    fits = {
        "neurons": settings.neurons == neurons,
        "alpha": round(settings.alpha * neurons) == count,
        "distribution": settings.distribution == defaults["distribution"],
    }
    if clashes := [
        f"network.{key}={getattr(settings, key)}" for key in fits if key in chosen and not fits[key]
    ]:
        raise ValueError(
            f"network.patterns_file has its own {count} patterns of {neurons} neurons. Leave out {' and '.join(clashes)}."
        )
    batch = settings.batch if "batch" in chosen else 1
    return replace(config, network=replace(settings, neurons=neurons, alpha=count / neurons, batch=batch))


def warn_if_correlated(net: ht.HebbianNetwork) -> None:
    """Warn if the patterns overlap by much more than the 1/√N of chance, since each then drives the others' successors too."""
    if net.decorrelate or net.num_patterns < 2:
        return
    post, pre = (
        torch.nn.functional.normalize(apply_to_patterns(side, net.patterns[0]), dim=-1)
        for side in (net.post, net.pre)
    )
    cosines = (post @ pre.mT).abs_().fill_diagonal_(0)
    mean, chance = float(cosines.sum()) / (len(cosines) * (len(cosines) - 1)), 1 / math.sqrt(net.neurons)
    if mean > 0.1 + 1.5 * chance or cosines.max() > 0.2 + 5 * chance:
        warn(
            f"The patterns are correlated, by {mean:.2f} on average and up to {cosines.max():.2f}, so they will blur "
            "into each other. Add plasticity=projection."
        )
