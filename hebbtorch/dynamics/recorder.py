"""What a run keeps at each saved time, each measured in the cheapest way that its system offers."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.model.equation import Equation
from hebbtorch.model.network import Network, is_overridden
from hebbtorch.solvers.stepper import Stepper

Measure: TypeAlias = Callable[[Tensor], Tensor]
Observer: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Record: TypeAlias = str | Iterable[str | Mapping[str, Observer]] | Mapping[str, Observer] | None


class Recorder:
    """Measures the chosen records, and stores `count` rows of them, or fewer if the run `may_end_early`."""

    def __init__(
        self, net: Network, system: NetworkSystem, record: Record, count: int, *, may_end_early: bool
    ) -> None:
        self.system, self.count, self.may_end_early = system, count, may_end_early
        self.built_in: dict[str, Measure] = {}
        self.custom: dict[str, Observer] = {}
        self.rows: dict[str, Tensor | list[Tensor]] = {}
        self.filled = self.room = 0
        known = _measures(net, system.equation)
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
        # Where the state is written out anyway, all records come from it, and so agree with it exactly.
        self.needs_state = bool(
            self.custom or self.built_in.keys() - {"overlaps", "correlations", "variance"}
        )
        self.needs_state |= is_overridden(net, "overlaps")
        wanted = "variance" in self.built_in and not self.needs_state
        self.quick_variance = system.variance_without_state(count) if wanted else None

    def measure(self, time: float, y: Tensor, stepper: Stepper) -> dict[str, Tensor]:
        """The records at the coordinates `y`, to which `stepper` has just advanced."""
        found: dict[str, Tensor | None] = dict.fromkeys(self.built_in)
        if (
            "overlaps" in found
            and not self.needs_state
            and (derivative := stepper.known_derivative()) is not None
        ):
            found["overlaps"] = self.system.overlaps_without_state(y, derivative)
        if self.quick_variance is not None:
            found["variance"] = self.quick_variance(y)
        known = {name: value for name, value in found.items() if value is not None}
        if self.needs_state or len(known) < len(found):
            return self.measure_state(time, self.system.state(y), stepper.alive, known)
        return {name: blank_dead(value, stepper.alive) for name, value in known.items()}

    def measure_state(
        self, time: float, state: Tensor, alive: Tensor, known: Mapping[str, Tensor] = {}
    ) -> dict[str, Tensor]:
        row = {
            name: blank_dead(known[name] if name in known else measure(state), alive)
            for name, measure in self.built_in.items()
        }
        if self.custom:
            now, shown = state.new_full((), time), blank_dead(state, alive)
            for name, observer in self.custom.items():
                row[name] = torch.as_tensor(observer(now, shown), device=state.device)
        return row

    def store(self, row: dict[str, Tensor]) -> None:
        if self.filled == self.room:
            self._make_room(row)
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

    def _make_room(self, row: dict[str, Tensor]) -> None:
        self.room = min(self.count, 2 * self.room + 16) if self.may_end_early else self.count
        remedy = "Raise save_every, shorten the duration, or record less."
        _memory.require("Record times", (self.room,), self.system.start, remedy, copies=4)
        if row:
            largest = max(row.values(), key=lambda value: value.nbytes)
            copies = sum(value.nbytes for value in row.values()) / max(largest.nbytes, 1)
            _memory.require("Records", (self.room, *largest.shape), largest, remedy, copies)
        for name, value in row.items():
            if not isinstance(kept := self.rows.get(name), list):
                self.rows[name] = larger = value.new_empty((self.room, *value.shape))
                if kept is not None:
                    larger[: self.filled] = kept

    def results(self) -> dict[str, Tensor]:
        return {name: self._whole(rows) for name, rows in self.rows.items()}

    def _whole(self, rows: Tensor | list[Tensor]) -> Tensor:
        if isinstance(rows, list):
            return torch.stack(rows)
        return rows if len(rows) == self.filled else rows[: self.filled].clone()


def _measures(net: Network, equation: Equation) -> dict[str, Measure]:
    """Each record that has a name, as a function of the state."""
    readout, factors = functools.cache(net.readout), equation.coupling.factors

    def variable(index: int) -> Measure:
        return lambda state: equation.split(state)[index]

    def overlaps(state: Tensor) -> Tensor:
        return (readout().overlaps if factors is None else factors.project)(equation.rates(state))

    def correlations(state: Tensor) -> Tensor:
        return readout().correlations(equation.rates(state))

    return {
        "overlaps": net.overlaps if is_overridden(net, "overlaps") else overlaps,
        "correlations": net.correlations if is_overridden(net, "correlations") else correlations,
        "variance": lambda state: _variance(equation.split(state)[0]),
        "rates": equation.rates,
        "states": lambda state: state,
        **{name: variable(index) for index, name in enumerate(equation.cell.variables)},
    }


def blank_dead(value: Tensor, alive: Tensor) -> Tensor:
    """`value`, whose leading axes are the batch, with NaN for the members that diverged."""
    return torch.where(alive.reshape(alive.shape + (1,) * (value.ndim - alive.ndim)), value, torch.nan)


def _variance(state: Tensor) -> Tensor:
    return (state - state.mean(-1, keepdim=True)).square().mean(-1)  # several times faster than torch.var
