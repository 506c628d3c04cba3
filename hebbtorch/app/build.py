"""Build the library's objects, and the arguments of its calls, from a config."""

import math
from dataclasses import asdict
from typing import Any

from torch import Tensor

import hebbtorch as ht
from hebbtorch import _checks, _seeding
from hebbtorch.app import own_cell, schema
from hebbtorch.app.errors import without_reader_options
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.cells import Adapting, Cell, Depressing, Filtered
from hebbtorch.cells.activations import Activation
from hebbtorch.cells.base import cued_variables, join_state
from hebbtorch.cells.leaky import FORMS
from hebbtorch.model.network import Network
from hebbtorch.model.readout import apply_to_patterns
from hebbtorch.model.rules import Rule
from hebbtorch.model.separation import Power, Separation, Softmax
from hebbtorch.reading.reader import readable

_WRAPPERS: dict[str, Any] = {"adapting": Adapting, "filtered": Filtered, "depressing": Depressing}
_SEPARATIONS: dict[str, type[Power | Softmax]] = {"power": Power, "softmax": Softmax}


def rule(config: Config) -> Rule:
    settings = config.rule
    if isinstance(settings, schema.DeepRule):
        return ht.DeepHebbianRule(settings.c, settings.gamma, settings.depth)
    return ht.LagRule(dict(zip(settings.lags, settings.weights, strict=True)))


def activation(config: Config) -> str | Activation:
    options = asdict(config.activation)
    name, kinds = options.pop("name"), {"erf": ht.Erf, "erf_sigmoid": ht.ErfSigmoid, "step": ht.Step}
    return kinds[name](**options) if name in kinds else name


def plasticity(config: Config) -> dict[str, Any]:
    """The keyword arguments of `HebbianNetwork` that choose its learning rule."""
    settings, post, pre = config.plasticity, None, None
    if isinstance(settings, schema.Threshold):
        post, pre = (
            ht.Step(settings.post_threshold, settings.post_high),
            ht.Step(settings.pre_threshold, settings.pre_high),
        )
    return {"post": post, "pre": pre, "decorrelate": settings.name == "projection"}


def cell(config: Config) -> Cell:
    settings = config.cell
    if isinstance(settings, schema.OwnCell):
        return own_cell.build(config, settings)
    inner, options = FORMS[config.network.form](activation(config)), asdict(settings)
    name = options.pop("name")
    return _WRAPPERS[name](inner, **options) if name in _WRAPPERS else inner


def populations(config: Config) -> dict[str, Any]:
    """The keyword arguments of `to_dense` and `to_sparse` that add populations, if the config has any."""
    settings = config.populations
    return (
        {"populations": settings.built(), "dale": settings.dale}
        if isinstance(settings, schema.CellTypes)
        else {}
    )


def separation(config: Config) -> Separation | None:
    options = asdict(config.separation)
    name = options.pop("name")
    return None if name == "none" else _SEPARATIONS[name](**options)


def model(config: Config) -> dict[str, Any]:
    """The arguments of `HebbianNetwork`, other than its patterns."""
    options = {key: getattr(config.network, key) for key in ("tau", "sequences", "cyclic")}
    return (
        options
        | plasticity(config)
        | {"rule": rule(config), "cell": cell(config), "separation": separation(config)}
    )


def random_model(config: Config) -> dict[str, Any]:
    """The arguments of `HebbianNetwork.random`."""
    options = {key: getattr(config.network, key) for key in ("neurons", "alpha", "batch", "distribution")}
    options |= {"seed": config.seed, "dtype": config.torch_dtype, "device": config.torch_device}
    return options | model(config)


def hebbian(config: Config, **changes: Any) -> ht.HebbianNetwork:
    """The config's batch of random networks, with any `changes` to the arguments of `HebbianNetwork.random`."""
    return ht.HebbianNetwork.random(**random_model(config) | changes)


def deferred(config: Config, **changes: Any) -> ht.DeferredNetwork:
    return ht.DeferredNetwork.random(**random_model(config) | changes)


def solver(config: Config, noise: float | dict[str, float] = 0.0) -> dict[str, Any]:
    """The keyword arguments of `simulate` that choose the solver. It is refused if it cannot take the `noise`."""
    if noise and config.solver.name not in ("euler", "map"):
        raise ValueError(
            f"task.noise={noise} cannot be integrated by {config.solver.name}. Add solver=euler."
        )
    options = asdict(config.solver)
    return {"method": options.pop("name"), **options}


def lyapunov_solver(config: Config, step: float | None) -> dict[str, Any]:
    """The keyword arguments that give `lyapunov_spectrum` its fixed step.

    If the config's solver is adaptive, RK4 stands in for it, with `step` in units of τ or else its own default.
    """
    if isinstance(config.solver, schema.FixedStep):
        return solver(config)
    return {} if step is None else {"dt": step * config.network.tau}


def drive(config: Config, task: schema.Driven, report: Report) -> dict[str, Any]:
    """The task's input and noise, as keyword arguments."""
    solver(config, task.noise)
    return {
        "input": None if task.stimulus_file is None else _stimulus(config, task, report),
        "noise": task.noise,
    }


def _stimulus(config: Config, task: schema.Driven, report: Report) -> ht.Stimulus:
    try:
        file = readable(str(task.stimulus_file))
        from hebbtorch.reading.stimuli import read_rows  # it imports pandas

        values, times, notes = read_rows(file, config.network.neurons)
        step = task.stimulus_step or config.network.tau
        own = times is not None and task.stimulus_step is None
        stimulus = ht.Stimulus(
            values, times if times is not None and own else step, task.stimulus_interpolation
        )
    except (OSError, ImportError, ValueError) as error:
        raise ValueError(
            without_reader_options(f"task.stimulus_file={task.stimulus_file}: {error}")
        ) from error
    timing = (
        "at the times in the file, taken as seconds unless their column names a unit"
        if own
        else f"{step:g} s apart (task.stimulus_step)"
    )
    report.remark(" ".join([f"The stimulus has {len(values):,} rows, {timing}.", *notes]))
    return stimulus


def cue(net: Network, index: int, post: Activation | None = None) -> Tensor:
    """The state whose currents are that pattern, as the postsynaptic side of the rule sees it."""
    assert net.patterns is not None
    count = net.patterns.shape[-2]
    if index >= count:
        kind = "explicit " if isinstance(net, ht.DeferredNetwork) else ""
        raise ValueError(
            f"task.cue={index} is not among the {count} {kind}patterns. Choose 0 to {count - 1}."
        )
    return state_of(net, apply_to_patterns(post, net.patterns[..., index, :]))


def start(config: Config, net: Network, index: int) -> Tensor:
    """The state that a task starts from: the cue for pattern `index`, or random currents if there are no patterns."""
    if net.patterns is not None:
        return cue(net, index, plasticity(config)["post"])
    if index:
        raise ValueError(
            f"task.cue={index} names a pattern, and this network has none. Add network.patterns_file."
        )
    return random_state(config, net)


def random_state(config: Config, net: Network, *draws: int) -> Tensor:
    """A state with standard normal currents. `draws` are further leading axes."""
    return state_of(net, gaussian_currents(net, 1, config.seed, *draws))


def state_of(net: Network, currents: Tensor) -> Tensor:
    """The state that a cell takes when it is cued with these currents."""
    return join_state(cued_variables(net.cell, currents))


def gaussian_currents(net: Network, variance: float, seed: int, *draws: int) -> Tensor:
    """Random currents, (*draws, *batch, N)."""
    shape = (*draws, *net.batch_shape)
    return math.sqrt(variance) * _seeding.sample(
        _seeding.gaussian, seed, "currents", shape, (net.neurons,), _checks.template(net.dtype, net.device)
    )
