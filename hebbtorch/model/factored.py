"""What the networks share that keep J as low-rank factors: a background, a separation, and conversion to other kinds."""

from typing import Any

from hebbtorch._parameters import refresh_weights
from hebbtorch._warnings import warn
from hebbtorch.couplings.base import Coupling, Workload
from hebbtorch.couplings.choice import cheapest
from hebbtorch.couplings.factors import LowRankFactors
from hebbtorch.couplings.separated import refuse_fixed
from hebbtorch.model.background import Background, as_background, over_batch_of
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.dilution import WiringPlan
from hebbtorch.model.following import is_followed
from hebbtorch.model.network import Network
from hebbtorch.model.populations import Populations
from hebbtorch.model.separation import Separation, checked_separation
from hebbtorch.model.sparse import SparseNetwork

_OPTIONAL_PARTS = ("background", "separation")


class FactoredNetwork(Network):
    background: Background | None
    separation: Separation | None

    def _factors(self, *, reused: bool = False) -> LowRankFactors:
        """They are `reused` if more than one product will be taken."""
        raise NotImplementedError

    def _readout_options(self) -> dict[str, Any]:
        """The arguments that give a dense or sparse network the same overlaps."""
        raise NotImplementedError

    def _operator(self, work: Workload) -> Coupling:
        background = None if self.background is None else self.background.operator(work)
        return cheapest(self._factors(reused=work.evaluations > 1), work, background, self.separation)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "background":
            value = as_background(value, self._storage)
            if over_batch_of(value, self._storage).shape != self._storage.shape:
                raise ValueError("background has more members than the network. Build a new network with it.")
        elif name == "separation":
            value = checked_separation(value, self._storage)
        if name in _OPTIONAL_PARTS:  # torch would not let a plain function take the place of a module
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has neither of the optional parts."""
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
        """The same networks with J written out, background included, and changed in the order of the arguments below.

        Args:
            populations: Types of cell, which scale J by blocks and add their own mean and disorder.
            keep: Each connection survives with this probability, and is scaled by 1/`keep`, so J keeps its mean.
            disorder: Each entry gets an independent Gaussian of variance `disorder`²/N.
            self_couplings: Whether the diagonal stays.
            dale: Drop each connection whose sign is not that of its sender's column of the populations' `mean`.
            seed: Seeds the dilution and the disorder.

        Returns:
            A `DenseNetwork` with this one's cell, `tau` and overlaps.
        """
        plan = self._plan(keep, self_couplings, populations, dale, seed)
        return DenseNetwork(plan.matrix(disorder), **self._inherited(populations))

    def to_sparse(
        self,
        keep: float,
        *,
        self_couplings: bool = True,
        seed: int | None = None,
        populations: Populations | None = None,
        dale: bool = False,
    ) -> SparseNetwork:
        """As `to_dense`, in the time and memory of the synapses that survive. A seed picks other synapses than there."""
        plan = self._plan(keep, self_couplings, populations, dale, seed)
        return SparseNetwork(plan.synapses(), **self._inherited(populations))

    def _plan(self, *options: Any) -> WiringPlan:
        if self.separation is not None:
            refuse_fixed("Leave out separation=, or keep the network as it is.")
        refresh_weights(self)
        return WiringPlan(self._factors(), self.background, *options)

    def _inherited(self, populations: Populations | None) -> dict[str, Any]:
        if is_followed(self):
            warn(
                "The new network has this one's cell and J, but not its own methods or hooks. Add those to it again."
            )
        groups = self.populations if populations is None else populations
        return {"tau": self.tau, "cell": self.cell, "populations": groups, **self._readout_options()}
