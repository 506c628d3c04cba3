"""What a network holds at the start of a run, so that the run can tell when the user's code has changed it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

_PLAIN = (bool, int, float, str)
_OWN_CODE = ("hebbtorch.", "torch")


class Snapshot:
    """Of `module` and all modules within it, and of some other `tensors`, such as the input."""

    def __init__(self, module: nn.Module, tensors: Sequence[Tensor]) -> None:
        self.module, self.tensors, self.marks = module, tensors, self._marks(module, tensors)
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
    def _marks(module: nn.Module, tensors: Sequence[Tensor]) -> list[Any]:
        """A large input shows by its version alone. Pruning makes its weight anew at any call, so that shows by its values."""
        marks: list[Any] = [(_version(each), _total(each) if each.numel() < 2**16 else 0) for each in tensors]
        for part in module.modules():
            stored = (*part._parameters.values(), *part._buffers.values())
            marks += [
                part,
                *((id(each), _version(each), _total(each)) for each in stored if each is not None),
            ]
            for value in vars(part).values():
                if isinstance(value, _PLAIN) or callable(value):
                    marks.append(value)
                elif isinstance(value, Tensor):
                    marks.append(_total(value) if value.is_floating_point() else (id(value), _version(value)))
                elif isinstance(value, np.ndarray):
                    marks.append(value.tobytes())
        return marks

    def is_stale(self) -> bool:
        return self._marks(self.module, self.tensors) != self.marks

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Put the tensors back for a while, as for a backward pass after `functional_call` has taken its own away again."""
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
    """A network's own `forward` may count its calls in one."""
    return any(table is part._buffers for part in module.modules())


def _version(values: Tensor) -> int:
    return 0 if values.is_inference() else values._version


def _total(values: Tensor) -> str:
    """An edit through `.data` leaves the version as it is, but shows here. As text, NaN equals itself."""
    return repr(values.item() if values.ndim == 0 else values.detach().sum().item())


def runs_users_code(module: nn.Module) -> bool:
    """Whether it may read values that no snapshot sees, such as those of a closure."""
    parts = [
        each for part in module.modules() for each in (type(part), *vars(part).values()) if callable(each)
    ]
    return not all((getattr(each, "__module__", None) or "").startswith(_OWN_CODE) for each in parts)
