"""The base of Hebbian and low-rank networks, which keep J as factors."""

from __future__ import annotations

from typing import Any

from hebbtorch._parameters import refresh_weights
from hebbtorch._warnings import warn
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.choice import cheapest
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.separated import raise_needs_fixed_j
from hebbtorch.model.background import Background, as_background, expand_to_backgrounds
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.dilution import WiringPlan
from hebbtorch.model.following import calls_network
from hebbtorch.model.network import Network
from hebbtorch.model.populations import Populations
from hebbtorch.model.separation import Separation, checked_separation
from hebbtorch.model.sparse import SparseNetwork

_OPTIONAL_PARTS = ("background", "separation")


class FactoredNetwork(Network):
    """A network with a low-rank J. It may have a background and a separation, and converts to a dense or sparse one."""

    background: Background | None
    separation: Separation | None

    def _factors(self, *, reused: bool = False) -> LowRankFactors:
        """Return the factors of J. `reused` says that more than one product will be taken, which repays preparing them."""
        raise NotImplementedError

    def _readout_options(self) -> dict[str, Any]:
        """Return the arguments that give a dense or sparse network the same overlaps."""
        raise NotImplementedError

    def _operator(self, work: Workload) -> Coupling:
        background = None if self.background is None else self.background.operator(work)
        return cheapest(self._factors(reused=work.evaluations > 1), work, background, self.separation)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "background":
            value = as_background(value, self._storage)
            if expand_to_backgrounds(value, self._storage).shape != self._storage.shape:
                raise ValueError("background has more members than the network. Build a new network with it.")
        elif name == "separation":
            value = checked_separation(value, self._storage)
        if name in _OPTIONAL_PARTS:  # torch would not let a plain function take the place of a module
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, also one that has no entry for the background or the separation."""
        super().__setstate__(
            {name: None for name in _OPTIONAL_PARTS if name not in state["_modules"]} | state
        )

    def to_dense(
        self,
        *,
        keep: float = 1.0,
        self_couplings: bool = True,
        disorder: float = 0.0,
        seed: int | None = None,
        populations: Populations | None = None,
        dale: bool = False,
    ) -> DenseNetwork:
        """Write J out as a `DenseNetwork`, and optionally dilute it, add disorder or give it types of cell.

        Any background is included. The changes apply in the order `populations`, `keep`, `disorder`,
        `self_couplings`, `dale`. An overridden method or a hook is not handed on, which gets a warning.

        Args:
            keep: The probability that a connection survives, above 0 and at most 1. Survivors are scaled by
                1/`keep`, so that J keeps its mean.
            self_couplings: Whether the diagonal stays. False sets it to zero.
            disorder: Each entry gets an independent Gaussian of variance `disorder`²/N.
            seed: Seeds the dilution and the disorder. None draws from torch's global stream.
            populations: Types of cell, which scale J by blocks and add their own mean and disorder.
            dale: Whether to drop each connection whose sign is not that of its sender's column of the
                populations' `mean`. It needs `populations`.

        Returns:
            A `DenseNetwork` that shares this one's cell, and has its `tau` and its overlaps.

        Raises:
            MemoryError: If the matrices would not fit in memory.
            ValueError: If the network has a `separation`, and so no fixed J.

        Examples:
            >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(1.0, 0.0), 4, num_patterns=2, seed=0)
            >>> net.to_dense().weight.diagonal()  # c · P/N
            tensor([0.5000, 0.5000, 0.5000, 0.5000])
            >>> net.to_dense(self_couplings=False).weight.diagonal()
            tensor([0., 0., 0., 0.])
        """
        plan = self._plan(keep, self_couplings, populations, dale, seed)
        return DenseNetwork(plan.matrix(disorder), **self._inherited_options(populations))

    def to_sparse(
        self,
        keep: float,
        *,
        self_couplings: bool = True,
        seed: int | None = None,
        populations: Populations | None = None,
        dale: bool = False,
    ) -> SparseNetwork:
        """Dilute J into a `SparseNetwork`, in time and memory proportional to the synapses that survive.

        It dilutes as `to_dense` does, background included, but the same seed picks other synapses. It warns if
        the dilution leaves a neuron without inputs.

        Args:
            keep: The probability that a connection survives, above 0 and at most 1. Survivors are scaled by
                1/`keep`, so that J keeps its mean.
            self_couplings: Whether a neuron may have a synapse onto itself.
            seed: Seeds the dilution and the populations' disorder. None draws from torch's global stream.
            populations: Types of cell, which scale J by blocks and add their own mean and disorder, before
                the dilution.
            dale: Whether to drop each synapse whose sign is not that of its sender's column of the populations'
                `mean`. It needs `populations`.

        Returns:
            A `SparseNetwork` that shares this one's cell, and has its `tau` and its overlaps.

        Raises:
            MemoryError: If the synapses would not fit in memory.
            ValueError: If the network has a `separation`, and so no fixed J.

        Examples:
            >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 500, num_patterns=5, seed=0)
            >>> round(net.to_sparse(keep=0.1, seed=0).synapses / 500**2, 2)
            0.1
        """
        plan = self._plan(keep, self_couplings, populations, dale, seed)
        return SparseNetwork(plan.synapses(), **self._inherited_options(populations))

    def _plan(self, *options: Any) -> WiringPlan:
        if self.separation is not None:
            raise_needs_fixed_j("Leave out separation=, or keep the network as it is.")
        refresh_weights(self)
        return WiringPlan(self._factors(), self.background, *options)

    def _inherited_options(self, populations: Populations | None) -> dict[str, Any]:
        """Return the arguments that a converted network takes over from this one, and warn of what it cannot."""
        if calls_network(self):
            warn(
                "The new network has this one's cell and J, but not its own methods or hooks. Add those to it again."
            )
        groups = self.populations if populations is None else populations
        return {"tau": self.tau, "cell": self.cell, "populations": groups, **self._readout_options()}
