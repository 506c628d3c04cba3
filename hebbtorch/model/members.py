"""Select some members of a batch of networks, as a smaller batch."""

import copy

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from hebbtorch.cells.base import at_rest, derivatives
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.following import calls_network
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.low_rank import LowRankNetwork
from hebbtorch.model.network import Network

_BATCHED_TENSORS = {
    HebbianNetwork: ("patterns",),
    DenseNetwork: ("weight", "patterns"),
    LowRankNetwork: ("post", "pre"),
}


@torch.no_grad()
def select_members(net: Network, owners: Tensor) -> Network | None:
    """Return a batch of the members at the indices `owners` of the flattened batch, for computing without gradients.

    A single network serves any batch, and is returned as it is. The result is None where the members cannot be taken
    apart: in a sparse or deferred network, in a subclass, or if each member has its own cell or background.
    """
    if calls_network(net) or _cell_differs_by_member(net):
        return None
    if not net.batch_shape:
        return net
    background = getattr(net, "background", None)
    if (
        type(net) not in _BATCHED_TENSORS
        or parametrize.is_parametrized(net)
        or (background and background.shape[:-2])
    ):
        return None
    part = object.__new__(type(net))
    vars(part).update(
        {key: copy.copy(each) if isinstance(each, dict) else each for key, each in vars(net).items()}
    )
    for name in _BATCHED_TENSORS[type(net)]:
        if (whole := getattr(net, name)) is not None:
            chosen = whole.expand(*net.batch_shape, -1, -1).flatten(0, -3)[owners]
            part._parameters.pop(name, None)
            part._buffers[name] = chosen
    if isinstance(part, LowRankNetwork):
        part._batch = owners.shape
    return part


def _cell_differs_by_member(net: Network) -> bool:
    like = torch.zeros(net.neurons, dtype=net.dtype, device=net.device)
    rest = at_rest(net.cell, like)
    return any(each.ndim > 1 for each in (net.cell.output(*rest), *derivatives(net.cell, like, rest)))
