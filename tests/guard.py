"""Catch device mistakes with no GPU: inputs stay on the CPU while the default device is `meta`."""

import contextlib
import weakref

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
        self.seen, self.held, self.peak, self.largest = weakref.WeakSet(), 0, 0, 0

    def _release(self, size):
        self.held -= size

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout is torch.strided:
            storage = result.untyped_storage()
            if storage not in self.seen:
                self.seen.add(storage)
                self.held += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
            self.peak = max(self.peak, self.held)
            self.largest = max(self.largest, result.numel())
        return result
