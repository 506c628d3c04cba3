"""`network=deferred`: patterns drawn on demand. The theory covers it as it does stored ones."""

from hebbtorch.app import build
from hebbtorch.app.networks.hebbian import Built, HebbianKind
from hebbtorch.app.report import Results
from hebbtorch.app.schema import Deferred
from hebbtorch.model.network import Network


class DeferredKind(HebbianKind):
    has_spectrum = False
    lyapunov_step = 0.5  # it pays for each step in memory

    def build(self, report: Results) -> Built:
        settings = self.config.network
        assert isinstance(settings, Deferred)
        return Built(build.deferred(self.config, explicit=settings.explicit))

    def default_exponents(self, net: Network) -> tuple[int, str] | None:
        return 1, "Of a deferred network, only the largest exponent is computed."
