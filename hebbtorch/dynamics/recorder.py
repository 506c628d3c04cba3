"""What a run keeps at each saved time, each measured in the cheapest way that its system offers."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.dynamics.systems import NetworkSystem
from hebbtorch.model.equation import Equation
from hebbtorch.model.network import Network, is_overridden
from hebbtorch.model.readout import Readout
from hebbtorch.solvers.stepper import Stepper

Measure: TypeAlias = Callable[[Tensor], Tensor]
Observer: TypeAlias = Callable[[Tensor, Tensor], Tensor]
Record: TypeAlias = str | Iterable[str | Mapping[str, Observer]] | Mapping[str, Observer] | None
"""What a run records: a name, a dict `{name: f(t, state)}`, a list of both, or None for the defaults.

The names are `"overlaps"`, `"correlations"`, `"variance"`, `"population_rates"`, `"rates"`, `"states"` and those
of the cell's variables. A function gets a 0-d time and the state, `(*batch, V·N)`, and returns a tensor.
"""

# The compiled loop can measure these records itself.
_IN_LOOP = {"overlaps", "correlations", "variance", "population_rates"}


class Saved(NamedTuple):
    """The arrays that the compiled loop filled in for a block of records, each (record, *batch, …)."""

    alive: Tensor
    values: dict[str, Tensor]

    def first(self, count: int) -> "Saved":
        return Saved(self.alive[:count], {name: values[:count] for name, values in self.values.items()})


class Recorder:
    """Measures the chosen records and stores up to `count` rows of each.

    Storage for all rows is allocated at once, unless the run `may_end_early`. It then grows by doubling.

    Attributes:
        built_in: The chosen records that have a name, each as a function of the state.
        custom: The user's own records, each a function of the time and the state.
        rows: The stored rows of each record: one tensor, or a list of blocks if they carry gradients.
        filled: How many rows are stored.
        quick_variance: The variance as a function of the solver's coordinates, if that is in use.
    """

    def __init__(
        self, net: Network, system: NetworkSystem, record: Record, count: int, *, may_end_early: bool
    ) -> None:
        self.system, self.count, self.may_end_early = system, count, may_end_early
        self.built_in: dict[str, Measure] = {}
        self.custom: dict[str, Observer] = {}
        self.rows: dict[str, Tensor | list[Tensor]] = {}
        self.filled = self.capacity = 0
        self.readout = functools.cache(net.readout)
        self.populations = net.populations
        known = _measures(net, system.equation, self.readout)
        if record is None:
            record = ["variance"] if net.patterns is None else ["overlaps", "variance"]
            if net.populations is not None:
                record.append("population_rates")
        if not isinstance(record, Iterable):
            raise TypeError(f"record={record!r} is not a name. Pass names, or {{name: f(t, state)}}.")
        for entry in [record] if isinstance(record, str | Mapping) else record:
            if not isinstance(entry, Mapping):
                self.built_in[entry] = known[_checks.choice("record", entry, known)]
            elif all(map(callable, entry.values())):
                self.custom.update(entry)
            else:
                raise TypeError("record holds a value that is not a function. Pass {name: f(t, state)}.")
        if "population_rates" in self.built_in and net.populations is None:
            raise ValueError(
                "record='population_rates' needs populations, and this network has none. Pass populations= when you build it."
            )
        self.overridden = {
            name for name in self.built_in.keys() & {"overlaps", "correlations"} if is_overridden(net, name)
        }
        # If any record needs the full state, all are measured from it, and so agree with it exactly.
        self.needs_state = bool(self.custom or self.overridden or self.built_in.keys() - _IN_LOOP)
        wanted = "variance" in self.built_in and not self.needs_state
        self.quick_variance = system.variance_without_state(count) if wanted else None

    def take_over(self, earlier: "Recorder | None") -> Self:
        """Adopt the rows that the `earlier` recorder stored before the network was edited."""
        if earlier is not None:
            self.rows, self.filled, self.capacity = earlier.rows, earlier.filled, earlier.capacity
        return self

    def measure(self, time: float, y: Tensor, stepper: Stepper) -> dict[str, Tensor]:
        """Measure the records at the coordinates `y`, to which `stepper` has just advanced."""
        found: dict[str, Tensor | None] = dict.fromkeys(self.built_in)
        if "overlaps" in found and not self.needs_state:
            found["overlaps"] = self.system.overlaps_without_state(y, stepper.known_derivative)
        if self.quick_variance is not None:
            found["variance"] = self.quick_variance(y)
        known = {name: value for name, value in found.items() if value is not None}
        if self.needs_state or len(known) < len(found):
            return self.measure_state(time, self.system.state(y), stepper.alive, known)
        return {name: nan_where_diverged(value, stepper.alive) for name, value in known.items()}

    def measure_state(
        self, time: float, state: Tensor, alive: Tensor, known: Mapping[str, Tensor] = {}
    ) -> dict[str, Tensor]:
        """Measure the records from the full state, except for those that are `known` already."""
        row = {
            name: nan_where_diverged(known[name] if name in known else measure(state), alive)
            for name, measure in self.built_in.items()
        }
        return row | self._observe(time, nan_where_diverged(state, alive)) if self.custom else row

    def _observe(self, time: float, state: Tensor) -> dict[str, Tensor]:
        now = state.new_full((), time)
        return {
            name: torch.as_tensor(observer(now, state), device=state.device)
            for name, observer in self.custom.items()
        }

    def arrays_for_loop(self, *, differentiated: bool) -> set[str]:
        """Name the arrays that the compiled loop must fill in.

        "coordinates" stands for the solver's `y`, from which `measure_block` computes all other records.
        """
        if self.built_in or self.custom:
            if differentiated or self.needs_state:
                return {"coordinates"}
            return {
                "coordinates" if name == "variance" and self.quick_variance else name
                for name in self.built_in
            }
        return {"coordinates"} if differentiated else set()

    def measure_block(self, times: Sequence[float], saved: Saved) -> dict[str, Tensor]:
        """Complete the records at `times` from what the compiled loop `saved`. Time is their first axis."""
        found, has_diverged = dict(saved.values), not saved.alive.all()
        if self.quick_variance is not None:
            found["variance"] = self.quick_variance(found["coordinates"])
        if self.custom or self.built_in.keys() - found.keys():
            states = self.system.state(found["coordinates"])
            for name in self.built_in.keys() - found.keys():
                measure = self.built_in[name]
                found[name] = (
                    torch.stack(list(map(measure, states))) if name in self.overridden else measure(states)
                )
        block = {
            name: nan_where_diverged(found[name], saved.alive) if has_diverged else found[name]
            for name in self.built_in
        }
        if self.custom:
            rows = list(map(self._observe, times, nan_where_diverged(states, saved.alive)))
            block |= {name: torch.stack([row[name] for row in rows]) for name in self.custom}
        return block

    def store(self, block: dict[str, Tensor], count: int) -> None:
        """Append `block`, which has `count` rows of each record."""
        if self.filled + count > self.capacity:
            self._grow(block, self.filled + count)
        for name, values in block.items():
            rows = self.rows[name]
            if isinstance(rows, Tensor) and values.requires_grad:
                # Autograd would copy the whole buffer back for every write into it.
                rows = self.rows[name] = [rows[: self.filled].clone()]
            if isinstance(rows, list):
                rows.append(values)
            else:
                rows[self.filled : self.filled + count] = values
        self.filled += count

    def _grow(self, block: dict[str, Tensor], needed: int) -> None:
        """Grow the storage to at least `needed` rows, or raise if that does not fit in memory."""
        self.capacity = (
            min(self.count, max(needed, 2 * self.capacity + 16)) if self.may_end_early else self.count
        )
        remedy = "Raise save_every, shorten the duration, or record less."
        row = {name: values[0] for name, values in block.items()}
        _memory.require("Record times", (self.capacity,), self.system.start, remedy, copies=4)
        if row:
            largest = max(row.values(), key=lambda value: value.nbytes)
            copies = sum(value.nbytes for value in row.values()) / max(largest.nbytes, 1)
            _memory.require("Records", (self.capacity, *largest.shape), largest, remedy, copies)
        for name, value in row.items():
            if not isinstance(kept := self.rows.get(name), list):
                self.rows[name] = larger = value.new_empty((self.capacity, *value.shape))
                if kept is not None:
                    larger[: self.filled] = kept[: self.filled]

    def results(self) -> dict[str, Tensor]:
        return {name: self._whole(rows) for name, rows in self.rows.items()}

    def _whole(self, rows: Tensor | list[Tensor]) -> Tensor:
        if isinstance(rows, list):
            return torch.cat(rows)
        return rows if len(rows) == self.filled else rows[: self.filled].clone()


def _measures(net: Network, equation: Equation, readout: Callable[[], Readout]) -> dict[str, Measure]:
    """Return every built-in record by name, as a function of the state."""
    factors = equation.coupling.factors

    def variable(index: int) -> Measure:
        return lambda state: equation.split(state)[index]

    def overlaps(state: Tensor) -> Tensor:
        return (readout().overlaps if factors is None else factors.project)(equation.rates(state))

    def correlations(state: Tensor) -> Tensor:
        return readout().correlations(equation.rates(state))

    def population_rates(state: Tensor) -> Tensor:
        assert net.populations is not None
        return net.populations.means(equation.rates(state))

    return {
        "overlaps": net.overlaps if is_overridden(net, "overlaps") else overlaps,
        "correlations": net.correlations if is_overridden(net, "correlations") else correlations,
        "variance": lambda state: _variance(equation.split(state)[0]),
        "population_rates": population_rates,
        "rates": equation.rates,
        "states": lambda state: state,
        **{name: variable(index) for index, name in enumerate(equation.cell.variables)},
    }


def nan_where_diverged(value: Tensor, alive: Tensor) -> Tensor:
    """Put NaN in `value` for the members that diverged. The leading axes of `value` are the batch."""
    return torch.where(alive.reshape(alive.shape + (1,) * (value.ndim - alive.ndim)), value, torch.nan)


def _variance(state: Tensor) -> Tensor:
    return (state - state.mean(-1, keepdim=True)).square().mean(-1)  # several times faster than torch.var
