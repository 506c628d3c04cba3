"""What a network holds at the start of a run, so that the run can tell when the user's code has changed it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

_PLAIN = (bool, int, float, str)
_LIBRARIES = ("hebbtorch.", "torch")


class Snapshot:
    """Remembers the contents of `module`, of its submodules, and of other `tensors` such as the input.

    It holds references and cheap fingerprints, and copies no tensor.
    """

    def __init__(self, module: nn.Module, tensors: Sequence[Tensor]) -> None:
        self.module = module
        self.tensors = tensors
        self.fingerprint = self._fingerprint(module, tensors)
        tables = (
            table for part in module.modules() for table in (part._parameters, part._buffers, vars(part))
        )
        self.held: list[tuple[Any, str, Tensor, int]] = [
            (table, name, value, _version(value))
            for table in tables
            for name, value in table.items()
            if isinstance(value, Tensor)
        ]

    @staticmethod
    def _fingerprint(module: nn.Module, tensors: Sequence[Tensor]) -> list[Any]:
        """Return a list that changes when a tensor, a setting or a submodule is edited or replaced.

        A large input is judged by its version counter alone, since summing it at every record would be slow.
        A float tensor that is a plain attribute is judged by its sum alone, since pruning replaces its weight
        at every call.
        """
        fingerprint: list[Any] = [
            (_version(each), _checksum(each) if each.numel() < 2**16 else 0) for each in tensors
        ]
        for part in module.modules():
            stored = (*part._parameters.values(), *part._buffers.values())
            fingerprint += [
                part,
                *((id(each), _version(each), _checksum(each)) for each in stored if each is not None),
            ]
            for value in vars(part).values():
                if isinstance(value, _PLAIN) or callable(value):
                    fingerprint.append(value)
                elif isinstance(value, Tensor):
                    fingerprint.append(
                        _checksum(value) if value.is_floating_point() else (id(value), _version(value))
                    )
                elif isinstance(value, np.ndarray):
                    fingerprint.append(value.tobytes())
        return fingerprint

    def is_stale(self) -> bool:
        """Whether anything has changed since the snapshot was taken."""
        return self._fingerprint(self.module, self.tensors) != self.fingerprint

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put the remembered tensors back into the module for the duration of the context.

        A checkpoint's backward pass needs this after `functional_call`, which has swapped them out again by
        then.
        """
        for table, name, value, version in self.held:
            if _version(value) != version and not _is_buffer(self.module, table):
                raise RuntimeError(
                    f"The network's {name} has been modified by an inplace operation since the run began, and "
                    "checkpoint=True needs it as it was. Change it after the backward pass."
                )
        present = [table.get(name) for table, name, _, _ in self.held]
        try:
            for table, name, value, _ in self.held:
                table[name] = value
            yield
        finally:
            for (table, name, _, _), value in zip(self.held, present, strict=True):
                table[name] = value


def _is_buffer(module: nn.Module, table: object) -> bool:
    """Whether `table` holds buffers. Those may change in a run, as when a `forward` counts its calls."""
    return any(table is part._buffers for part in module.modules())


def _version(values: Tensor) -> int:
    return 0 if values.is_inference() else values._version


def _checksum(values: Tensor) -> str:
    """The sum of the entries, as text so that NaN equals itself.

    It reveals an edit through `.data`, which leaves the version counter unchanged.
    """
    return repr(values.item() if values.ndim == 0 else values.detach().sum().item())


def runs_users_code(module: nn.Module) -> bool:
    """Whether `module` contains user code, which may read values that no snapshot sees, as in a closure."""
    parts = [
        each for part in module.modules() for each in (type(part), *vars(part).values()) if callable(each)
    ]
    return not all((getattr(each, "__module__", None) or "").startswith(_LIBRARIES) for each in parts)
