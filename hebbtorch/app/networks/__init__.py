"""The kinds of network that `network=` chooses, one file each. Each says how it is built and what theory covers it."""

from hebbtorch.app.networks.deferred import DeferredKind
from hebbtorch.app.networks.dense import DenseKind
from hebbtorch.app.networks.file import FileKind
from hebbtorch.app.networks.hebbian import HebbianKind
from hebbtorch.app.networks.sparse import SparseKind
from hebbtorch.app.schema import Config

_KINDS = {
    "hebbian": HebbianKind,
    "dense": DenseKind,
    "sparse": SparseKind,
    "deferred": DeferredKind,
    "file": FileKind,
}


def kind(config: Config) -> HebbianKind:
    return _KINDS[config.network.name](config)
