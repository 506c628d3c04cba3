"""The result of a run."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.stepper import Stepper


@dataclass(frozen=True)
class Stats:
    """The solver's work. Being also a mapping of the three counts, it answers to `stats["steps"]` and `dict(stats)`.

    Attributes:
        path: "compiled" if the run went through the compiled time loop, and "plain" if through torch's own operations.
        reason: Why it is plain, or None.
    """

    steps: int
    evaluations: int
    rejected: int
    path: str = field(default="plain", compare=False)
    reason: str | None = field(default=None, compare=False)

    @classmethod
    def of(cls, stepper: Stepper, reason: str | None) -> Self:
        return cls(
            stepper.steps, stepper.evaluations, stepper.rejected, "plain" if reason else "compiled", reason
        )

    def after(self, earlier: "Stats") -> Self:
        """With the counts of an earlier piece of the run added."""
        return replace(self, **{name: self[name] + earlier[name] for name in self.keys()})

    def keys(self) -> Iterable[str]:
        return dict.fromkeys(("steps", "evaluations", "rejected")).keys()

    def __getitem__(self, name: str) -> Any:
        return {"path": self.path, "reason": self.reason, **vars(self)}[name]


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The result of `simulate`. A member that diverged has `ok` False, and NaN from then on.

    Pass it to `simulate` as the start to go on from `final`, with its `clock` and `noise`.
    """

    times: Float[Tensor, " time"]
    records: dict[str, Tensor]
    final: Float[Tensor, "*batch size"]
    ok: Bool[Tensor, "*batch"]
    stats: Stats
    clock: float | None = None  # the last time, in full precision
    noise: Noise | None = None
    stimulus_span: tuple[float, float] | None = None  # by which a later piece knows the same stimulus again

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
    def correlations(self) -> Float[Tensor, "time *batch pattern"]:
        """Pearson's, of the rates with each pattern."""
        return self._built_in("correlations")

    @property
    def variance(self) -> Float[Tensor, "time *batch"]:
        """The variance across neurons of the cell's first variable: the currents, or in the rate form the rates."""
        return self._built_in("variance")

    @property
    def population_rates(self) -> Float[Tensor, "time *batch population"]:
        """The mean rate of each of the network's populations."""
        return self._built_in("population_rates")

    @property
    def rates(self) -> Float[Tensor, "time *batch neuron"]:
        return self._built_in("rates")

    @property
    def states(self) -> Float[Tensor, "time *batch size"]:
        """All variables, one after another. `net.split` takes them apart."""
        return self._built_in("states")

    def _built_in(self, name: str) -> Tensor:
        if name not in self.records:
            raise AttributeError(self._missing(name))
        return self.records[name]

    def _missing(self, name: str) -> str:
        return f"This run recorded {list(self.records)}, not {name!r}. Ask for it with record=."

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={tuple(value.shape)}" for name, value in self.records.items())
        return f"Run({shapes}, ok={int(self.ok.sum())}/{self.ok.numel()}, steps={self.stats.steps}, path={self.stats.path!r})"
