"""The result of a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from jaxtyping import Bool, Float
from torch import Tensor

from hebbtorch.solvers.noise import Noise
from hebbtorch.solvers.stepper import Stepper


@dataclass(frozen=True)
class Stats:
    """The work that a solver did, as found in `run.stats`.

    The three counts can also be read like a mapping, as in `stats["steps"]` and `dict(stats)`. Two `Stats`
    are equal if their counts are.

    Attributes:
        steps: The number of accepted steps. All members of a batch take the same steps.
        evaluations: How often those steps and the rejected ones evaluated the right-hand side.
        rejected: The number of adaptive steps that missed the tolerance and were tried again. It is 0 for
            fixed steps.
        path: `"compiled"` if the run went through the compiled time loop, and `"plain"` if it used torch's
            own operations.
        reason: Why the run took the plain path, or None if it was compiled.

    Examples:
        >>> net = ht.DenseNetwork([[0.5]], tau=1)
        >>> stats = ht.simulate(net, [1.0], 2, method="rk4", dt=0.1).stats
        >>> dict(stats), stats.path
        ({'steps': 20, 'evaluations': 80, 'rejected': 0}, 'plain')
    """

    steps: int
    evaluations: int
    rejected: int
    path: str = field(default="plain", compare=False)
    reason: str | None = field(default=None, compare=False)

    @classmethod
    def of(cls, stepper: Stepper, reason: str | None) -> Self:
        """Read the counts from the stepper that made a run. The library calls this to build its results.

        Args:
            stepper: The solver's internal stepper, after its last step.
            reason: Why the run took the plain path, or None if it was compiled.

        Returns:
            The stepper's work so far.
        """
        return cls(
            stepper.steps, stepper.evaluations, stepper.rejected, "plain" if reason else "compiled", reason
        )

    def after(self, earlier: Stats) -> Self:
        """Add the counts of an earlier piece of the same run.

        Args:
            earlier: The work of the earlier piece.

        Returns:
            The summed counts, with this object's `path` and `reason`.
        """
        return replace(self, **{name: self[name] + earlier[name] for name in self.keys()})

    def keys(self) -> Iterable[str]:
        """Name the counts, so that `dict(stats)` works.

        Returns:
            The names `"steps"`, `"evaluations"` and `"rejected"`.
        """
        return dict.fromkeys(("steps", "evaluations", "rejected")).keys()

    def __getitem__(self, name: str) -> Any:
        return {"path": self.path, "reason": self.reason, **vars(self)}[name]


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The result of `simulate`: the records, the final state, and what is needed to continue.

    Read a record as `run["name"]`, or a built-in one also as an attribute, such as `run.overlaps`. Asking for
    one that was not recorded raises `KeyError` or `AttributeError`, and `"name" in run` tests for it. Pass
    the run to `simulate` as the start to continue it. The new run's first record then repeats this one's
    last.

    Attributes:
        times: The time of each record, `(time,)`, in the unit of `tau` and the network's dtype.
        records: Every record by name, each of shape `(time, *batch, ...)`.
        final: The state at the last time, `(*batch, V·N)` for N neurons with V variables each.
        ok: Whether each member of the batch stayed finite, `(*batch,)`. One that diverged has NaN in `final`,
            and in its records from then on.
        stats: The solver's work, as a `Stats`.
        clock: The last time as a Python float, free of the rounding in `times`. A continued run starts here.
        noise: The state of the random streams, from which a continued run goes on. It is None if no noise has
            been drawn.
        stimulus_span: The `span` of the input if that was a `Stimulus`, and otherwise None. A continued run
            uses it to tell the same stimulus from a new one.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 200, num_patterns=5, batch=3, seed=0)
        >>> run = ht.simulate(net, net.patterns[:, 0], 0.02, record=["overlaps", "rates"])
        >>> run.times
        tensor([0.0000, 0.0050, 0.0100, 0.0150, 0.0200])
        >>> run.overlaps.shape, run["rates"].shape
        (torch.Size([5, 3, 5]), torch.Size([5, 3, 200]))
        >>> run.ok
        tensor([True, True, True])
    """

    times: Float[Tensor, " time"]
    records: dict[str, Tensor]
    final: Float[Tensor, "*batch size"]
    ok: Bool[Tensor, "*batch"]
    stats: Stats
    clock: float | None = None
    noise: Noise | None = None
    stimulus_span: tuple[float, float] | None = None

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.records:
            raise KeyError(self._missing(name))
        return self.records[name]

    def __contains__(self, name: str) -> bool:
        return name in self.records

    @property
    def overlaps(self) -> Float[Tensor, "time *batch pattern"]:
        """The overlap of the rates with each pattern, `(time, *batch, P)`."""
        return self._built_in("overlaps")

    @property
    def correlations(self) -> Float[Tensor, "time *batch pattern"]:
        """The Pearson correlation of the rates with each pattern, `(time, *batch, P)`."""
        return self._built_in("correlations")

    @property
    def variance(self) -> Float[Tensor, "time *batch"]:
        """The variance across neurons of the cell's first variable, such as the current, `(time, *batch)`."""
        return self._built_in("variance")

    @property
    def population_rates(self) -> Float[Tensor, "time *batch population"]:
        """The mean rate of each of the network's populations, `(time, *batch, population)`."""
        return self._built_in("population_rates")

    @property
    def rates(self) -> Float[Tensor, "time *batch neuron"]:
        """The rate of each neuron, `(time, *batch, N)`."""
        return self._built_in("rates")

    @property
    def states(self) -> Float[Tensor, "time *batch size"]:
        """All variables, one after another, `(time, *batch, V·N)`. `net.split` takes them apart."""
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
