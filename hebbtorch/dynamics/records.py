"""What a run keeps at each saved time, and the result that holds it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.dynamics.systems import Product
from hebbtorch.model import tuned
from hebbtorch.model.network import Network
from hebbtorch.model.products import LowRankProduct

Observer: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Record: TypeAlias = str | Iterable[str | Mapping[str, Observer]] | Mapping[str, Observer] | None


@dataclass(frozen=True)
class Stats:
    """The solver's work. Being also a mapping, it answers to `stats["steps"]` and `dict(stats)`."""

    steps: int
    evaluations: int
    rejected: int

    def keys(self) -> Iterable[str]:
        return vars(self).keys()

    def __getitem__(self, name: str) -> int:
        return int(vars(self)[name])


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The result of `simulate`. A member that diverged has `ok` False, and NaN from then on."""

    times: Float[Tensor, " time"]
    records: dict[str, Tensor]
    final: Float[Tensor, "*batch neuron"]
    ok: Bool[Tensor, "*batch"]
    stats: Stats

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.records:
            raise KeyError(self._missing(name))
        return self.records[name]

    def __contains__(self, name: str) -> bool:
        return name in self.records

    @property
    def overlaps(self) -> Float[Tensor, "time *batch pattern"]:
        return self._built_in("overlaps")

    @property
    def variance(self) -> Float[Tensor, "time *batch"]:
        """The variance of the currents across neurons."""
        return self._built_in("variance")

    @property
    def states(self) -> Float[Tensor, "time *batch neuron"]:
        return self._built_in("states")

    def _built_in(self, name: str) -> Tensor:
        if name not in self.records:
            raise AttributeError(self._missing(name))
        return self.records[name]

    def _missing(self, name: str) -> str:
        return f"This run recorded {list(self.records)}, not {name!r}. Ask for it with record=."

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={tuple(value.shape)}" for name, value in self.records.items())
        return f"Run({shapes}, ok={int(self.ok.sum())}/{self.ok.numel()}, {self.stats})"


class Recorder:
    """Measures the chosen records, and stores `count` rows of them."""

    def __init__(self, net: Network, product: Product, record: Record, count: int) -> None:
        self.net, self.product, self.count = net, product, count
        self.built_in: dict[str, Callable[[Tensor], Tensor]] = {}
        self.custom: dict[str, Observer] = {}
        self.rows: dict[str, Tensor | list[Tensor]] = {}
        self.filled = 0
        known = {"overlaps": self._overlaps, "variance": _variance, "states": lambda state: state}
        if record is None:
            record = ["variance"] if net.patterns is None else ["overlaps", "variance"]
        if not isinstance(record, Iterable):
            raise TypeError(f"record={record!r} is not a name. Pass names, or {{name: f(t, state)}}.")
        for entry in [record] if isinstance(record, str | Mapping) else record:
            if not isinstance(entry, Mapping):
                self.built_in[entry] = known[_checks.choice("record", entry, known)]
            elif all(map(callable, entry.values())):
                self.custom.update(entry)
            else:
                raise TypeError("record holds a value that is not a function. Pass {name: f(t, state)}.")

    def _overlaps(self, state: Tensor) -> Tensor:
        if isinstance(self.product, LowRankProduct):
            return self.product.project(tuned.activation(self.net.activation)(state))
        return self.net.overlaps(state)

    def measure(self, time: float, state: Tensor, alive: Tensor) -> dict[str, Tensor]:
        row = {name: blank_dead(measure(state), alive) for name, measure in self.built_in.items()}
        if self.custom:
            now, shown = state.new_full((), time), blank_dead(state, alive)
            for name, observer in self.custom.items():
                row[name] = torch.as_tensor(observer(now, shown), device=state.device)
        return row

    def store(self, row: dict[str, Tensor]) -> None:
        if not self.filled:
            self._allocate(row)
        for name, value in row.items():
            rows = self.rows[name]
            if isinstance(rows, Tensor) and value.requires_grad:
                # Autograd would copy the whole buffer back for every write into it.
                rows = self.rows[name] = list(rows[: self.filled].clone())
            if isinstance(rows, list):
                rows.append(value)
            else:
                rows[self.filled] = value
        self.filled += 1

    def _allocate(self, row: dict[str, Tensor]) -> None:
        remedy = "Raise save_every, shorten the duration, or record less."
        if row:
            largest = max(row.values(), key=lambda value: value.nbytes)
            copies = sum(value.nbytes for value in row.values()) / max(largest.nbytes, 1)
            _memory.require("Records", (self.count, *largest.shape), largest, remedy, copies)
        self.rows = {name: value.new_empty((self.count, *value.shape)) for name, value in row.items()}

    def results(self) -> dict[str, Tensor]:
        return {
            name: torch.stack(rows) if isinstance(rows, list) else rows for name, rows in self.rows.items()
        }


def blank_dead(value: Tensor, alive: Tensor) -> Tensor:
    """`value`, whose leading axes are the batch, with NaN for the members that diverged."""
    return torch.where(alive.reshape(alive.shape + (1,) * (value.ndim - alive.ndim)), value, torch.nan)


def _variance(state: Tensor) -> Tensor:
    return (state - state.mean(-1, keepdim=True)).square().mean(-1)  # several times faster than torch.var
