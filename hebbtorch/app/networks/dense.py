"""`network=dense`: J written out, perhaps diluted. The theory takes dilution as disorder, if enough inputs are left."""

import hebbtorch as ht
from hebbtorch.app import build
from hebbtorch.app.networks.hebbian import HebbianKind
from hebbtorch.app.schema import Diluted
from hebbtorch.model.network import Network
from hebbtorch.theory.dilution import Dilution

_MIN_INPUTS = 20


class DenseKind(HebbianKind):
    def _wired(self, net: ht.HebbianNetwork) -> Network:
        return net.to_dense(
            **self.dilution()._asdict(),
            disorder=self.config.network.disorder,
            seed=self.config.seed,
            **build.populations(self.config),
        )

    def dilution(self) -> Dilution:
        settings = self.config.network
        assert isinstance(settings, Diluted)
        return Dilution(settings.keep, settings.self_couplings)

    def beyond_theory(self) -> str | None:
        keep = self.dilution().keep
        too_few = keep < 1 and keep * self.config.network.neurons < _MIN_INPUTS
        return super().beyond_theory() or (
            f"fewer than {_MIN_INPUTS} inputs for each neuron" if too_few else None
        )
