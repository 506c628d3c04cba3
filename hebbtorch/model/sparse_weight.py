"""Make edits of `net.weight` in place, and torch's parametrizations, work on a sparse network."""

from typing import Any

import torch
from torch import Tensor, nn


class Weight(Tensor):
    """A sparse tensor that copies any edit in place to `synapses`, the network's parameter.

    An ordinary sparse tensor would get new values of its own, and the network would not see the edit.
    """

    synapses: Tensor

    @classmethod
    def around(cls, weight: Tensor, synapses: Tensor) -> Tensor:
        """Turn a sparse tensor into a `Weight` whose edits reach `synapses`."""
        weight.__class__ = cls
        vars(weight)["synapses"] = synapses
        return weight

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        target = kwargs.get("out", args[0] if args else None)
        with torch._C.DisableTorchFunctionSubclass():
            if not isinstance(target, cls):
                return func(*args, **kwargs)
            if name == "detach" or getattr(func, "__self__", None) is Tensor.data:
                return cls.around(target.detach(), target.synapses.detach())
            is_in_place = name.endswith("_") and not name.startswith(("_", "requires"))
            if not (is_in_place or name in _AUGMENTED or "out" in kwargs):
                return func(*args, **kwargs)
            indices, result = target._indices().clone(), func(*args, **kwargs)
            edited = target.detach().coalesce()
            if not torch.equal(edited.indices(), indices):
                raise ValueError(
                    f"{name} would change which synapses a sparse network has. Edit net.values, or build a new network."
                )
            target.synapses.copy_(edited.values())
            return result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone().detach()

    def __repr__(self, **_: Any) -> str:  # type: ignore[override]
        return repr(self.clone())


_AUGMENTED = ("__imul__", "__iadd__", "__isub__", "__itruediv__", "__idiv__")


class Parametrizations(nn.ModuleDict):
    """A table of parametrizations that accepts the key "values". `ModuleDict` refuses it, as the name of a method."""

    def __setitem__(self, key: str, module: nn.Module) -> None:
        self._modules[key] = module

    @property
    def values(self) -> Any:
        return self._modules.get("values", self._modules.values)
