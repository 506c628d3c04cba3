"""The one place that decides which theory holds for a config's networks."""

import math
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch._warnings import warn
from hebbtorch.app import build, networks, schema
from hebbtorch.app.schema import Config
from hebbtorch.cells.alike import DiffersByNeuronError, one_neuron, shared_blocks, stays_at_rest
from hebbtorch.meanfield.theory import why_sampled
from hebbtorch.model.rules import Rule
from hebbtorch.theory.critical import least_unstable
from hebbtorch.theory.symbols import MAX_LAG
from hebbtorch.theory.through import CellLaw


def spectral_law(
    config: Config, current_variance: float = 0.0, alpha: float | None = None
) -> ht.SpectralLaw | CellLaw | None:
    """The spectral law of the config's networks, or None where none applies.

    For a plain cell it is the law of J, or of JΦ′ at Gaussian currents of that variance. For any other cell it is the
    law of the Jacobian at rest.
    """
    settings, dilution = config.network, networks.kind(config).dilution()
    is_flat = current_variance and config.activation.name == "step"  # all its gains are zero
    if networks.kind(config).beyond_theory() or not settings.cyclic or is_flat:
        return None
    if uncovered_cell(config, current_variance):
        return None
    source: Rule | Tensor = (rule := build.rule(config))
    if settings.sequences > 1:
        length = settings.patterns // settings.sequences
        source = rule.symbol(torch.arange(length, dtype=torch.float64, device="cpu") * 2 * math.pi / length)
    elif max(map(abs, rule.terms()[0])) > MAX_LAG:
        warn(f"The theory is left out: it supports lags up to ±{MAX_LAG}.")
        return None
    if not dilution.has_law(source):
        return None
    gains = ht.GaussianCurrents(current_variance, build.activation(config)) if current_variance else None
    law = ht.SpectralLaw.diluted(
        source,
        alpha or settings.patterns / settings.neurons,
        **dilution._asdict(),
        gains=gains,
        disorder=settings.disorder,
        populations=build.populations(config).get("populations"),
        neurons=settings.neurons,
    )
    return law.through(build.cell(config)) if config.has_other_cell else law


def critical_gamma(config: Config, alpha: float, c: float | None = None) -> float:
    """The γ at which the config's networks lose their rest, at that load and perhaps another `c`. It is NaN without a law."""
    rule, variance = config.rule, getattr(config.task, "current_variance", 0.0)
    if not isinstance(rule, schema.DeepRule) or rule.depth > MAX_LAG or config.network.sequences > 1:
        return math.nan

    # task=spectrum draws J or JΦ′ for a plain cell. Any other picture is about rest, where the cell's slope counts.
    is_about_rest = config.has_other_cell or config.task.name != "spectrum"
    if is_about_rest and not _has_smooth_rest(config):
        return math.nan
    needs_slope = is_about_rest and not config.has_other_cell and config.activation.name != "tanh"

    def law(c: float, gamma: float) -> Any:
        found = spectral_law(replace(config, rule=replace(rule, c=c, gamma=gamma)), variance, alpha)
        return (
            found.through(build.cell(config)) if needs_slope and isinstance(found, ht.SpectralLaw) else found
        )

    if law(c := rule.c if c is None else c, 1.0) is None or law(c, 0.0) is None:
        return math.nan
    edge_scales_with_rule = not (
        config.network.disorder or config.has_other_cell or build.populations(config)
    )
    return least_unstable(lambda c, gamma: law(c, gamma).right_edge(), c, scales=edge_scales_with_rule).item()


def _has_smooth_rest(config: Config) -> bool:
    """Whether rest is a fixed point of the config's networks, and has one Jacobian."""
    has_kink = config.activation.name in ("relu", "step")
    return not has_kink and not uncovered_cell(config) and stays_at_rest(build.cell(config))


def mean_field(config: Config, noise: float) -> ht.MeanField:
    """The mean field of the config's networks. Where none applies, a `ValueError` says why."""
    settings = config.network
    _require_covered(config)
    if settings.sequences > 1 and settings.cyclic:
        _refuse("several cyclic sequences; add network.cyclic=false")
    length = None if settings.cyclic else settings.patterns // settings.sequences
    return _mean_field(config, noise, settings.patterns / settings.neurons, length, settings.distribution)


def closed_mean_field(config: Config, noise: float, alpha: float, length: int) -> ht.MeanField:
    """The mean field of open sequences of Gaussian patterns, as the capacity needs it. Its equations must close."""
    _require_covered(config)
    theory = _mean_field(config, noise, alpha, length, "gaussian")
    if cause := why_sampled(theory):
        raise ValueError(
            f"The mean field does not close here: {cause}. To simulate these networks, use task=recall."
        )
    return theory


def _mean_field(
    config: Config, noise: float, alpha: float, length: int | None, distribution: str
) -> ht.MeanField:
    settings, kind, rule = config.network, networks.kind(config), build.rule(config)
    dilution = kind.dilution()
    variance, shift = dilution.equivalent(rule, alpha)
    if shift or not dilution.has_law(rule):
        _refuse("a rule with weight at lag 0 whose self-couplings are diluted or removed")
    is_plain = not config.has_other_cell and settings.form == "current"
    neuron: dict[str, Any] = (
        {"activation": build.activation(config)} if is_plain else {"cell": build.cell(config)}
    )
    return ht.MeanField(
        rule,
        alpha,
        length=length,
        disorder=math.sqrt(settings.disorder**2 + variance.item() * _share_inside(rule, length)),
        noise=noise,
        tau=settings.tau,
        distribution=distribution,
        **neuron,
    )


def _require_covered(config: Config) -> None:
    if obstacle := networks.kind(config).beyond_theory():
        _refuse(obstacle)
    if config.populations.name != "none":
        _refuse(f"populations={config.populations.name}")


def _refuse(obstacle: str) -> NoReturn:
    raise ValueError(
        f"The mean field does not cover {obstacle}. To simulate these networks, use task=recall."
    )


def steps(config: Config) -> dict[str, Any]:
    """The keyword arguments that give the mean field the solver's Euler steps. Other solvers approximate the flow, and need none."""
    solver = build.solver(config)
    return solver if solver["method"] in ("euler", "map") else {}


def _share_inside(rule: Rule, length: int | None) -> float:
    """The share of Σ X² that an open sequence keeps, since lags that reach past its end are lost."""
    lags, weights = rule.terms()
    kept = (1 - weights.new_tensor(lags).abs() / (length or math.inf)).clamp_min(0)
    return float(kept @ weights.square() / weights.square().sum()) if weights.any() else 1.0


def uncovered_cell(config: Config, current_variance: float = 0.0, *, at_rest: bool = True) -> str | None:
    """Describe the config's cell if no theory covers it, and return None if one does.

    A theory needs one neuron that stands for all. With `at_rest`, the neurons need only be alike at rest.
    """
    if not config.has_other_cell:
        return None
    name = (
        f"the cell {config.cell.target}"
        if isinstance(config.cell, schema.OwnCell)
        else f"cell={config.cell.name}"
    )
    if current_variance:
        return f"{name} away from rest"
    try:
        (shared_blocks if at_rest else one_neuron)(build.cell(config))
    except DiffersByNeuronError:
        return f"{name}, which differs by neuron"
    return None
