"""The type and range of every setting. The defaults stand in conf/.

Hydra's structured configs accept NaN and unknown `+keys` and reject `neurons=4e3`, so the composed config is
checked against these classes instead.
"""

from dataclasses import asdict, dataclass
from functools import cached_property, partial
from typing import Annotated, Any

import torch

from hebbtorch import _checks
from hebbtorch.app import devices
from hebbtorch.app.setting_types import (
    Count,
    Flag,
    Index,
    Lags,
    MaybeCount,
    MaybeIndex,
    MaybeNotNegative,
    MaybeNumber,
    MaybePositive,
    MaybeText,
    Noise,
    NotNegative,
    Number,
    Numbers,
    Positive,
    Share,
    Shares,
    Text,
    as_column,
    as_device,
    as_text,
    auto_or,
    list_of,
    one_of,
    optional,
)
from hebbtorch.cells.activations import NAMED
from hebbtorch.model.populations import Populations
from hebbtorch.model.sequences import count_patterns


@dataclass(frozen=True)
class Choice:
    """One option of a config group. `name` says which."""

    name: Text


@dataclass(frozen=True)
class DeepRule(Choice):
    c: Number
    gamma: Number
    depth: Count


@dataclass(frozen=True)
class LagsRule(Choice):
    lags: Lags
    weights: Annotated[list[float], list_of(_checks.number)]

    def __post_init__(self) -> None:
        if not self.lags or len(self.lags) != len(self.weights) or len(set(self.lags)) < len(self.lags):
            raise ValueError(
                f"rule.lags={self.lags} does not match rule.weights={self.weights}. "
                "Give at least one lag, no lag twice, and one weight for each."
            )


@dataclass(frozen=True)
class Hebbian(Choice):
    neurons: Count
    alpha: Positive
    batch: Count
    tau: Positive
    distribution: Annotated[str, one_of("rademacher", "gaussian")]
    sequences: Count
    cyclic: Flag
    form: Annotated[str, one_of("current", "rate")]
    disorder: NotNegative
    patterns_file: MaybeText
    patterns_threshold: Annotated[float | str | None, optional(auto_or(_checks.number))]

    def __post_init__(self) -> None:
        if self.disorder and self.name == "sparse":
            raise ValueError(
                f"network.disorder={self.disorder:g} would make J dense. Use network=dense, with its keep."
            )
        if self.patterns_file is None and self.patterns_threshold != "auto":
            raise ValueError(
                "network.patterns_threshold needs patterns to act on. Add network.patterns_file."
            )

    @property
    def patterns(self) -> int:
        return count_patterns(self.neurons, self.alpha, None)

    @property
    def is_plain(self) -> bool:
        """Whether these are the paper's networks: Hebbian, with one cyclic sequence."""
        return self.name == "hebbian" and self.sequences == 1 and self.cyclic


@dataclass(frozen=True)
class Diluted(Hebbian):
    keep: Share
    self_couplings: Flag


@dataclass(frozen=True)
class Deferred(Hebbian):
    explicit: Count


@dataclass(frozen=True)
class FromFile(Hebbian):
    weights_file: MaybeText
    scale: Number
    spectral_radius: MaybePositive
    transpose: Flag
    variable: MaybeText
    columns: Annotated[list[str | int] | None, optional(list_of(as_column))]
    delimiter: MaybeText
    decimal: MaybeText
    encoding: MaybeText

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights_file is None:
            raise ValueError("network=file needs a matrix or a list of edges. Add network.weights_file=PATH.")
        if self.scale != 1 and self.spectral_radius is not None:
            raise ValueError(
                "network.scale and network.spectral_radius both set the size of the weights. Leave out one."
            )


@dataclass(frozen=True)
class CellTypes(Choice):
    shares: Shares
    mean: Numbers
    disorder: Numbers
    receives: Numbers
    sends: Numbers
    dale: Flag

    def __post_init__(self) -> None:
        try:
            self.built()
        except (TypeError, ValueError) as error:
            raise ValueError(f"populations.{error}") from None

    def built(self) -> Populations:
        return Populations(
            self.shares, mean=self.mean, disorder=self.disorder, receives=self.receives, sends=self.sends
        )


@dataclass(frozen=True)
class Power(Choice):
    exponent: Count


@dataclass(frozen=True)
class Softmax(Choice):
    beta: Positive


@dataclass(frozen=True)
class Erf(Choice):
    width: Positive


@dataclass(frozen=True)
class ErfSigmoid(Choice):
    threshold: Number
    width: Positive


@dataclass(frozen=True)
class Step(Choice):
    threshold: Number
    high: MaybeNumber


@dataclass(frozen=True)
class Adapting(Choice):
    strength: Number
    timescale: Positive
    follows: Annotated[str, one_of("state", "rate")]


@dataclass(frozen=True)
class Filtered(Choice):
    timescale: Positive
    order: Count


@dataclass(frozen=True)
class Depressing(Choice):
    use: NotNegative
    timescale: Positive


@dataclass(frozen=True)
class OwnCell(Choice):
    """The class that `cell._target_` names, and the group's other keys, which are its arguments."""

    target: Text
    arguments: dict[str, Any]


@dataclass(frozen=True)
class Threshold(Choice):
    post_threshold: Number
    post_high: MaybeNumber
    pre_threshold: Number
    pre_high: MaybeNumber


@dataclass(frozen=True)
class Adaptive(Choice):
    rtol: Positive
    atol: NotNegative
    max_step: MaybePositive
    max_steps: MaybeCount


@dataclass(frozen=True)
class FixedStep(Choice):
    dt: MaybePositive


@dataclass(frozen=True)
class Driven(Choice):
    """A task whose networks can get input and noise."""

    stimulus_file: MaybeText
    stimulus_step: MaybePositive
    stimulus_interpolation: Annotated[str, one_of("hold", "linear")]
    noise: Noise

    def __post_init__(self) -> None:
        if self.stimulus_file is None and (self.stimulus_step or self.stimulus_interpolation != "hold"):
            raise ValueError(
                "task.stimulus_step and stimulus_interpolation need rows. Add task.stimulus_file."
            )


@dataclass(frozen=True)
class Recall(Driven):
    duration: Positive
    cue: MaybeIndex
    save_every: MaybePositive
    record: Annotated[list[str] | None, optional(list_of(as_text))]


@dataclass(frozen=True)
class Spectrum(Choice):
    current_variance: NotNegative
    grid: Annotated[int, partial(_checks.integer, minimum=2)]


@dataclass(frozen=True)
class Lyapunov(Driven):
    duration: Positive
    transient: MaybeNotNegative
    k: MaybeCount
    qr_every: MaybePositive
    cue: MaybeIndex


@dataclass(frozen=True)
class Attractor(Choice):
    max_duration: MaybePositive
    cue: MaybeIndex


@dataclass(frozen=True)
class FixedPoints(Choice):
    guesses: Count
    jitter: NotNegative
    duration: NotNegative


@dataclass(frozen=True)
class MeanField(Choice):
    recall_duration: Positive
    transient: Positive
    duration: Positive
    noise: NotNegative
    tolerance: Positive


@dataclass(frozen=True)
class Capacity(Choice):
    length: Annotated[int, partial(_checks.integer, minimum=2)]
    threshold: Share
    precision: Share
    patience: MaybePositive
    noise: NotNegative


@dataclass(frozen=True)
class Figure(Choice):
    duration: Positive


@dataclass(frozen=True)
class Train(Choice):
    period: Positive
    edge: Positive
    edge_penalty: NotNegative
    lags: Lags
    steps: Count
    batch: Count
    learning_rate: Positive


@dataclass(frozen=True)
class Lagged(Choice):
    file: MaybeText
    lag: Annotated[int | str | None, optional(auto_or(partial(_checks.integer, minimum=None)))]
    surrogates: Index
    level: Share
    white: Flag
    transpose: Flag
    columns: Annotated[list[str | int] | None, optional(list_of(as_column))]
    variable: MaybeText
    transform: MaybeText
    missing: Text
    constant: Text
    header: MaybeIndex
    delimiter: MaybeText
    decimal: MaybeText
    encoding: MaybeText
    trial: Annotated[str | int | None, optional(as_column)]
    axes: Annotated[list[str] | None, optional(list_of(one_of("trial", "sample", "channel")))]
    rate: MaybePositive
    layout: MaybeText
    bin_width: MaybePositive
    time_unit: MaybeText
    sample_rate: MaybePositive


GROUPS: dict[str, dict[str, type[Choice]]] = {
    "rule": {"deep": DeepRule, "lag": LagsRule},
    "network": {
        "hebbian": Hebbian,
        "dense": Diluted,
        "sparse": Diluted,
        "deferred": Deferred,
        "file": FromFile,
    },
    "activation": dict.fromkeys(NAMED, Choice) | {"erf": Erf, "erf_sigmoid": ErfSigmoid, "step": Step},
    "cell": {"plain": Choice, "adapting": Adapting, "filtered": Filtered, "depressing": Depressing},
    "plasticity": {"linear": Choice, "threshold": Threshold, "projection": Choice},
    "populations": {"none": Choice, "ei": CellTypes},
    "separation": {"none": Choice, "power": Power, "softmax": Softmax},
    "solver": {"dopri5": Adaptive, "rk4": FixedStep, "euler": FixedStep, "map": FixedStep},
    "task": {
        "recall": Recall,
        "spectrum": Spectrum,
        "lyapunov": Lyapunov,
        "fixed_points": FixedPoints,
        "attractor": Attractor,
        "mean_field": MeanField,
        "capacity": Capacity,
        "train": Train,
        "lagged": Lagged,
        "figure": Figure,
    },
}


@dataclass(frozen=True)
class Config:
    """Every setting of one job, checked. Combinations that cannot work are refused here."""

    rule: DeepRule | LagsRule
    network: Hebbian
    activation: Choice
    cell: Choice
    plasticity: Choice
    populations: Choice
    separation: Choice
    solver: Adaptive | FixedStep
    task: Choice
    experiment: MaybeText
    name: MaybeText
    seed: Index
    device: Annotated[str, as_device]
    dtype: Annotated[str, one_of("float32", "float64")]
    plots: Flag
    objective: Annotated[list[str] | None, optional(list_of(as_text))]

    def __post_init__(self) -> None:
        if self.task.name in ("train", "figure") and self.departures:
            owner = f"experiment={self.experiment}" if self.experiment else f"task={self.task.name}"
            raise ValueError(
                f"{owner} builds its own kind of network. Leave out {' and '.join(self.departures)}."
            )
        if isinstance(self.cell, OwnCell) and (unused := {"activation", "network.form"} & {*self.departures}):
            raise ValueError(f"cell._target_ names the whole cell. Leave out {' and '.join(sorted(unused))}.")
        if self.task.name == "attractor" and self.solver.name != "dopri5":
            raise ValueError(
                f"task=attractor follows the flow with steps of its own. Leave out solver={self.solver.name}."
            )
        if self.task.name == "capacity" and self.network.patterns_file is not None:
            raise ValueError("task=capacity varies the number of patterns. Leave out network.patterns_file.")
        if self.task.name == "capacity" and self.network.name == "file":
            raise ValueError("task=capacity stores its own patterns. Leave out network=file.")
        if self.separation.name != "none" and (needs := self._needs_a_fixed_coupling()):
            raise ValueError(
                f"{needs[0]} needs a fixed J, and under separation={self.separation.name} the coupling depends on the state. "
                "Leave out one of the two."
            )
        if self.network.name == "deferred" and (needs := self._needs_stored_patterns()):
            raise ValueError(
                f"{needs[0]} needs all of J or of the patterns, and network=deferred has none: it draws them only "
                "where a run explores. Use network=hebbian."
            )

    def _needs_a_fixed_coupling(self) -> list[str]:
        """The settings in use that need a J which does not depend on the state."""
        needs = {
            f"network={self.network.name}": self.network.name != "hebbian",
            "network.disorder": self.network.disorder > 0,
            f"populations={self.populations.name}": self.populations.name != "none",
            "task=spectrum without task.current_variance": isinstance(self.task, Spectrum)
            and not self.task.current_variance,
        }
        return [setting for setting, does in needs.items() if does]

    def _needs_stored_patterns(self) -> list[str]:
        """The settings in use that need all the patterns at once."""
        needs = {
            f"task={self.task.name}": self.task.name in ("spectrum", "fixed_points", "attractor"),
            f"plasticity={self.plasticity.name}": self.plasticity.name != "linear",
            f"populations={self.populations.name}": self.populations.name != "none",
            "network.disorder": self.network.disorder > 0,
            "network.patterns_file": self.network.patterns_file is not None,
        }
        return [setting for setting, does in needs.items() if does]

    @property
    def has_other_cell(self) -> bool:
        """Whether the cell is another than the plain one that `activation` and `network.form` give."""
        return self.cell.name != "plain"

    def as_dict(self) -> dict[str, Any]:
        """The settings under the keys by which a user gives them, as a run folder stores them."""
        values = asdict(self)
        if isinstance(self.cell, OwnCell):
            values["cell"] = {"name": self.cell.name, "_target_": self.cell.target, **self.cell.arguments}
        return values

    @property
    def departures(self) -> list[str]:
        """The settings by which the model departs from the paper's, which has tanh currents and a linear rule on random patterns."""
        changed = {
            "activation": self.activation.name != "tanh",
            "cell": self.has_other_cell,
            "plasticity": self.plasticity.name != "linear",
            "populations": self.populations.name != "none",
            "separation": self.separation.name != "none",
            f"network={self.network.name}": self.network.name in ("sparse", "deferred", "file"),
            "network.form": self.network.form != "current",
            "network.disorder": self.network.disorder > 0,
            "network.patterns_file": self.network.patterns_file is not None,
        }
        return [setting for setting, differs in changed.items() if differs]

    @property
    def torch_dtype(self) -> torch.dtype:
        return torch.float32 if self.dtype == "float32" else torch.float64

    @cached_property
    def chosen_device(self) -> devices.Chosen:
        return devices.choose(self.device)

    @property
    def torch_device(self) -> torch.device:
        return self.chosen_device.device


# These say where and how a job runs, and leave its numbers alone.
OPERATIONAL = ("name", "device", "plots", "objective")
