"""`network=sparse`: a diluted J as its synapses. The theory covers it as it does a diluted dense one."""

import hebbtorch as ht
from hebbtorch.app.networks.dense import DenseKind
from hebbtorch.app.networks.hebbian import FEW_EXPONENTS, MOST_EXPONENTS
from hebbtorch.model.network import Network


class SparseKind(DenseKind):
    def _wired(self, net: ht.HebbianNetwork) -> Network:
        return net.to_sparse(**self.dilution()._asdict(), seed=self.config.seed)

    def default_exponents(self, net: Network) -> tuple[int, str] | None:
        if net.state_size <= MOST_EXPONENTS:
            return None
        return (
            FEW_EXPONENTS,
            f"Of a sparse network this large, only the {FEW_EXPONENTS} largest exponents are computed.",
        )
