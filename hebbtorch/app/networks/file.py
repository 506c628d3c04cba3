"""`network=file`: a user's own J. No theory covers it, and it has patterns only if a second file gives some."""

import functools
from collections.abc import Collection
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch.app import build, own_patterns
from hebbtorch.app.config import default_settings
from hebbtorch.app.networks.hebbian import Built, HebbianKind, few_exponents_if_large
from hebbtorch.app.report import Results
from hebbtorch.app.schema import Config, FromFile
from hebbtorch.model.network import Network
from hebbtorch.reading.weights import Weights
from hebbtorch.spectra.radius import spectral_radius

_READING = ("transpose", "variable", "columns", "delimiter", "decimal", "encoding")


class FileKind(HebbianKind):
    @property
    def settings(self) -> FromFile:
        assert isinstance(self.config.network, FromFile)
        return self.config.network

    def _read(self) -> Weights:
        options = {key: getattr(self.settings, key) for key in _READING}
        options["columns"] = options["columns"] and tuple(options["columns"])
        path = Path(str(self.settings.weights_file)).expanduser().absolute()
        try:
            return _read_once(path, path.is_file() and path.stat().st_ctime_ns, **options)
        except (OSError, ImportError, ValueError) as error:
            raise ValueError(f"network.weights_file: {error}") from error

    def fit_config(self, typed: Collection[str]) -> Config:
        self._refuse_what_builds_a_coupling()
        neurons, settings = len(self._read().values), self.settings
        if settings.neurons != neurons and (
            "network.neurons" in typed or settings.neurons != default_settings("network", "file")["neurons"]
        ):
            raise ValueError(
                f"network.weights_file has its own {neurons:,} neurons. Leave out network.neurons={settings.neurons}."
            )
        config = own_patterns.fit_config(self.config, typed)
        if settings.patterns_file is not None and config.network.neurons != neurons:
            raise ValueError(
                f"network.patterns_file has patterns of {config.network.neurons:,} neurons, and network.weights_file has "
                f"{neurons:,}. Give each pattern a value for each neuron."
            )
        return replace(config, network=replace(config.network, neurons=neurons))

    def _refuse_what_builds_a_coupling(self) -> None:
        """Refuse the settings that would shape J, since the file gives all of it."""
        config, defaults = self.config, default_settings("network", "file")
        keys = ["alpha", "distribution", "disorder"]
        keys += ["sequences", "cyclic"] if self.settings.patterns_file is None else []
        changed = [f"network.{key}" for key in keys if getattr(self.settings, key) != defaults[key]]
        changed += ["rule"] if asdict(config.rule) != default_settings("rule", "deep") else []
        if self.settings.patterns_file is not None and "network.alpha" in changed:
            changed.remove("network.alpha")  # the patterns set it
        changed += [each for each in config.departures if each in ("plasticity", "populations", "separation")]
        if changed:
            raise ValueError(f"network=file takes all of J from the file. Leave out {' and '.join(changed)}.")

    def build(self, report: Results) -> Built:
        config, settings, weights = self.config, self.settings, self._read()
        notes = [note.replace("set transpose.", "set network.transpose=true.") for note in weights.notes]
        report.remark(" ".join([f"Read the weights of {settings.neurons:,} neurons.", *notes]))
        if weights.names is not None:
            report.keep(neuron_names=weights.names)
        weight = (weights.values * self._scale(weights.values, report)).to(
            config.torch_device, config.torch_dtype
        )
        options: dict[str, Any] = {"tau": settings.tau, "cell": build.cell(config)}
        frame = None
        if settings.patterns_file is not None:
            own = own_patterns.read(config)
            report.remark(
                " ".join(
                    [f"Cues and overlaps use {len(own.values)} patterns, which leave J as it is.", *own.notes]
                )
            )
            options["patterns"], frame = own.values.expand(settings.batch, -1, -1), own.shape
        if weight.is_sparse:
            return Built(ht.SparseNetwork([weight] * settings.batch, **options), frame)
        return Built(ht.DenseNetwork(weight.expand(settings.batch, -1, -1), **options), frame)

    def _scale(self, weight: Tensor, report: Results) -> float:
        if (wanted := self.settings.spectral_radius) is None:
            return self.settings.scale
        if (radius := spectral_radius(weight)) <= 1e-12 * float(weight.norm()):
            raise ValueError(
                "All eigenvalues of these weights are zero, as in a network without loops, so no factor gives them "
                f"network.spectral_radius={wanted:g}. Use network.scale."
            )
        report.remark(
            f"The file's spectral radius is {radius:.6g}, so its weights were multiplied by {wanted / radius:.6g}."
        )
        return wanted / radius

    def default_exponents(self, net: Network) -> tuple[int, str] | None:
        return few_exponents_if_large(net, "network")

    def beyond_theory(self) -> str | None:
        return "network=file"


@functools.lru_cache(1)
def _read_once(path: Path, changed: int, **options: Any) -> Weights:
    """Read the weights, or return those of the last call, which the jobs of a sweep share. `changed` renews the cache."""
    return ht.read_weights(path, dtype=torch.float64, **options)
