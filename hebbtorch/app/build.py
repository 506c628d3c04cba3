"""The library objects that a config describes."""

import math
import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import hebbtorch as ht
from hebbtorch import _checks, _seeding
from hebbtorch.app import schema
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config
from hebbtorch.model.network import Network
from hebbtorch.model.rules import Rule
from hebbtorch.reading.reader import readable
from hebbtorch.theory.symbols import MAX_LAG


def rule(config: Config) -> Rule:
    settings = config.rule
    if isinstance(settings, schema.DeepRule):
        return ht.DeepHebbianRule(settings.c, settings.gamma, settings.depth)
    return ht.LagRule(dict(zip(settings.lags, settings.weights, strict=True)))


def hebbian(config: Config, **changes: Any) -> ht.HebbianNetwork:
    """The config's batch of networks, with any `changes` to the arguments of `HebbianNetwork.random`."""
    keys = ("neurons", "alpha", "batch", "tau", "distribution", "sequences", "cyclic")
    options = {key: getattr(config.network, key) for key in keys}
    options |= {
        "rule": rule(config),
        "seed": config.seed,
        "dtype": config.torch_dtype,
        "device": config.torch_device,
    }
    return ht.HebbianNetwork.random(**options | changes)


def network(config: Config) -> Network:
    net, settings = hebbian(config), config.network
    if isinstance(settings, schema.Dense):
        return net.to_dense(keep=settings.keep, self_couplings=settings.self_couplings, seed=config.seed)
    return net


def law(config: Config, current_variance: float = 0.0) -> ht.SpectralLaw | None:
    """The large-N law of the config's networks, or None where none applies."""
    settings, chosen = config.network, rule(config)
    altered = isinstance(settings, schema.Dense) and (settings.keep < 1 or not settings.self_couplings)
    if altered or not settings.cyclic:
        return None
    alpha = settings.patterns / settings.neurons
    gains = ht.GaussianCurrents(current_variance) if current_variance else None
    if settings.sequences > 1:
        length = settings.patterns // settings.sequences
        angles = torch.arange(length, dtype=torch.float64, device="cpu") * 2 * math.pi / length
        return ht.SpectralLaw.from_symbol(chosen.symbol(angles), alpha, gains)
    if max(map(abs, chosen.terms()[0])) > MAX_LAG:
        warnings.warn(
            f"The theory is left out: it supports lags up to ±{MAX_LAG}.", RuntimeWarning, stacklevel=1
        )
        return None
    return ht.SpectralLaw(chosen, alpha, gains)


def solver(config: Config) -> dict[str, Any]:
    """Keyword arguments for `simulate`."""
    options = asdict(config.solver)
    return {"method": options.pop("name"), **options}


def drive(config: Config, task: schema.Driven, report: Report) -> dict[str, Any]:
    """The task's input and noise, as keyword arguments."""
    if task.noise and config.solver.name not in ("euler", "map"):
        raise ValueError(
            f"task.noise={task.noise:g} cannot be integrated by {config.solver.name}. Add solver=euler."
        )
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
        raise ValueError(f"task.stimulus_file={task.stimulus_file}: {error}") from error
    timing = "at the times in the file, taken as seconds" if own else f"{step:g} s apart (task.stimulus_step)"
    report.remark(" ".join([f"The stimulus has {len(values):,} rows, {timing}.", *notes]))
    return stimulus


def cue(net: Network, index: int) -> Tensor:
    assert net.patterns is not None
    count = net.patterns.shape[-2]
    if index >= count:
        raise ValueError(f"task.cue={index} is not among the {count} patterns. Choose 0 to {count - 1}.")
    return net.patterns[..., index, :]


def gaussian_currents(net: Network, variance: float, seed: int, *draws: int) -> Tensor:
    """Random currents, (*draws, *batch, N)."""
    shape = (*draws, *net.batch_shape)
    return math.sqrt(variance) * _seeding.sample(
        _seeding.gaussian, seed, "currents", shape, (net.neurons,), _checks.template(net.dtype, net.device)
    )


def sampled_eigenvalues(net: Network, state: Tensor | None = None, *, progress: bool) -> Tensor:
    """Reduced eigenvalues. Dense networks take long, so they go one at a time under a progress bar."""
    if not isinstance(net, ht.DenseNetwork):
        return ht.eigenvalues(net, state, reduced=True)
    members = tqdm(net.weight, desc="eigenvalues", disable=not progress, leave=False)
    return torch.stack(
        [
            ht.eigenvalues(ht.DenseNetwork(weight), None if state is None else state[k])
            for k, weight in enumerate(members)
        ]
    )
