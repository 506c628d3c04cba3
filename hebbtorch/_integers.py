"""Integers that define a module's structure, such as a rule's lags or a network's wiring.

They are saved in the `state_dict`, but are not registered as buffers. Torch averages buffers, as in
`swa_utils`, and stacks them for `vmap`, which would turn a depth of 3 into 2 or rewire a network.
"""

import itertools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn


class OnHost:
    """A descriptor for integers that read as a tensor, and are stored as a NumPy array in `_<name>`.

    Python can read the array without waiting for a device, and while `torch.export` traces the module.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = f"_{name}"

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        return self if module is None else torch.from_numpy(getattr(module, self.key))

    def __set__(self, module: Any, value: Any) -> None:
        vars(module)[self.key] = np.array(value.tolist() if isinstance(value, Tensor) else value, np.int64)


class KeepsIntegers(nn.Module):
    """A module that saves and loads the integer attributes that `_integers` names.

    Each of them is either `OnHost`, or a plain tensor that follows the module to its device.
    """

    _integers: tuple[str, ...] = ()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in vars(self).keys() & self._integers:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        like = next(itertools.chain(self.parameters(), self.buffers()), None)
        for name in self._integers:
            destination[prefix + name] = getattr(self, name).to(None if like is None else like.device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        _, strict, missing, _, errors = options
        for name in self._integers:
            stored, present = state.pop(prefix + name, None), getattr(self, name)
            if stored is None:
                if strict:
                    missing.append(prefix + name)
            elif stored.shape != present.shape:
                errors.append(
                    f"size mismatch for {prefix}{name}: the state_dict has {stored.shape}, and the module {present.shape}."
                )
            else:
                setattr(
                    self, name, stored.to(stored.device if present.is_meta else present.device, copy=True)
                )
        super()._load_from_state_dict(state, prefix, *options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. If it holds these integers as buffers, they become plain attributes."""
        buffers = dict(state["_buffers"])
        moved = {name: buffers.pop(name) for name in self._integers if name in buffers}
        super().__setstate__(state | {"_buffers": buffers} if moved else state)
        for name, value in moved.items():
            setattr(self, name, value)
