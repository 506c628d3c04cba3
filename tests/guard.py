"""Catch device mistakes with no GPU: inputs stay on the CPU while the default device is `meta`."""

import contextlib

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_HOST_READS = {"_local_scalar_dense", "nonzero", "is_nonzero", "equal", "masked_select"}


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.host_reads = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(isinstance(leaf, torch.Tensor) and leaf.is_meta for leaf in tree_leaves((args, kwargs))):
            raise AssertionError(f"{function} got a tensor that was made without device=")
        self.host_reads += function.overloadpacket.__name__ in _HOST_READS
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def guard():
    with torch.device("meta"), Watch() as watch:
        yield watch


class LiveBytes(TorchDispatchMode):
    """The most memory that tensors made in this mode held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak, self.largest = [], 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.live = [entry for entry in self.live if not entry[0].expired()]
            self.live.append(
                (torch.multiprocessing.reductions.StorageWeakRef(result.untyped_storage()), result.nbytes)
            )
            self.peak = max(self.peak, sum(dict(self.live).values()))
            self.largest = max(self.largest, result.numel())
        return result
