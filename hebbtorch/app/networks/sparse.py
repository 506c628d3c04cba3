"""`network=sparse`: a diluted J as its synapses. The theory covers it as it does a diluted dense one."""

import hebbtorch as ht
from hebbtorch.app import build
from hebbtorch.app.networks.dense import DenseKind
from hebbtorch.app.networks.hebbian import few_exponents_if_large
from hebbtorch.model.network import Network


class SparseKind(DenseKind):
    def _wired(self, net: ht.HebbianNetwork) -> Network:
        return net.to_sparse(
            **self.dilution()._asdict(), seed=self.config.seed, **build.populations(self.config)
        )

    def default_exponents(self, net: Network) -> tuple[int, str] | None:
        return few_exponents_if_large(net, "sparse network")
