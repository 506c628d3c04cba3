"""`network=hebbian`: J as its patterns. The other kinds start from this one, and say where they differ."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import hebbtorch as ht
from hebbtorch._warnings import warn
from hebbtorch.analysis.tangents import count_exponents_to_compute
from hebbtorch.app import build, own_patterns
from hebbtorch.app.config import default_settings
from hebbtorch.app.report import Results
from hebbtorch.app.schema import Config
from hebbtorch.model.network import Network
from hebbtorch.theory.dilution import Dilution

# By default a task finds all exponents if there are at most so many, and else only a few.
MAX_EXPONENTS, FEW_EXPONENTS = 2000, 3
_DENSE_BATCH = 3  # the default with populations, since each such network stores an N × N matrix


class Built(NamedTuple):
    """A config's networks, and the shape of a frame if their patterns are pictures."""

    net: Network
    frame: tuple[int, int] | None = None


class HebbianKind:
    """What the tasks ask of a kind of network.

    Attributes:
        has_spectrum: Whether its eigenvalues can be found.
        lyapunov_step: The step of RK4 for exponents, in units of τ, where the library's own choice would cost too much.
    """

    has_spectrum = True
    lyapunov_step: float | None = None

    def __init__(self, config: Config) -> None:
        self.config = config

    def fit_config(self, typed: Collection[str]) -> Config:
        """Give the config the sizes of its files, and a batch that suits it. `typed` are the keys that the user set."""
        config, settings = self.config, self.config.network
        is_default = (
            "network.batch" not in typed
            and settings.batch == default_settings("network", settings.name)["batch"]
        )
        if is_default and config.populations.name != "none" and settings.patterns_file is None:
            return replace(config, network=replace(settings, batch=min(settings.batch, _DENSE_BATCH)))
        return own_patterns.fit_config(config, typed)

    def build(self, report: Results) -> Built:
        if self.config.network.patterns_file is None:
            net, frame = build.hebbian(self.config), None
        else:
            net, frame = self._from_file(report)
        _warn_if_nothing_is_stored(net)
        return Built(self._wired(net), frame)

    def _from_file(self, report: Results) -> tuple[ht.HebbianNetwork, tuple[int, int] | None]:
        config, settings = self.config, self.config.network
        own = own_patterns.read(config)
        report.remark(
            " ".join([f"Stored {settings.patterns} patterns of {settings.neurons:,} neurons.", *own.notes])
        )
        patterns = own.values.to(config.torch_device).expand(settings.batch, -1, -1)
        net = ht.HebbianNetwork(patterns, **build.model(config))
        own_patterns.warn_if_correlated(net)
        return net, own.shape

    def _wired(self, net: ht.HebbianNetwork) -> Network:
        """Turn the network that stores the patterns into one with the wiring that the config asks for."""
        disorder, populations = self.config.network.disorder, build.populations(self.config)
        return (
            net.to_dense(disorder=disorder, seed=self.config.seed, **populations)
            if disorder or populations
            else net
        )

    def default_exponents(self, net: Network) -> tuple[int, str] | None:
        """How many Lyapunov exponents to find unless the user says, and the remark that explains it. None means all."""
        if self.config.populations.name != "none":
            return few_exponents_if_large(net, "network with populations")
        if self.config.separation.name != "none" and count_exponents_to_compute(net) > MAX_EXPONENTS:
            return few_exponents_if_large(net, "network with a separation")
        if not self.config.has_other_cell or count_exponents_to_compute(net) <= MAX_EXPONENTS:
            return None
        return (
            FEW_EXPONENTS,
            f"Of so many cells of this kind, only the {FEW_EXPONENTS} largest exponents are computed.",
        )

    def dilution(self) -> Dilution:
        """How the synapses are thinned out, as the theory needs to know it."""
        return Dilution(keep=1.0, self_couplings=True)

    def beyond_theory(self) -> str | None:
        """Name the setting that puts this coupling beyond every theory, or return None."""
        for group, covered in (("plasticity", "linear"), ("separation", "none")):
            if (name := getattr(self.config, group).name) != covered:
                return f"{group}={name}"
        if getattr(self.config.populations, "dale", False):
            return "populations.dale"
        return None if self.config.network.patterns_file is None else "network.patterns_file"


def few_exponents_if_large(net: Network, kind: str) -> tuple[int, str] | None:
    """The answer to `default_exponents` for a network in which each variable of each neuron needs a tangent vector."""
    if net.state_size <= MAX_EXPONENTS:
        return None
    return FEW_EXPONENTS, f"Of a {kind} this large, only the {FEW_EXPONENTS} largest exponents are computed."


def _warn_if_nothing_is_stored(net: ht.HebbianNetwork) -> None:
    """Warn if a threshold rule maps every pattern entry to the same value."""
    for side, step in (("post", net.post), ("pre", net.pre)):
        if isinstance(step, ht.Step) and not net.patterns.min() <= step.threshold < net.patterns.max():
            warn(
                f"No pattern crosses plasticity.{side}_threshold={step.threshold:g}, so nothing is stored. "
                "Add network.distribution=gaussian, or move the threshold."
            )
