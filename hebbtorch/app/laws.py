"""The one place that decides which theory holds for a config's networks."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch._warnings import warn
from hebbtorch.app import build, networks, schema
from hebbtorch.app.schema import Config
from hebbtorch.model.rules import Rule
from hebbtorch.theory.critical import least_unstable
from hebbtorch.theory.dilution import Dilution
from hebbtorch.theory.symbols import MAX_LAG


def spectral_law(
    config: Config, current_variance: float = 0.0, alpha: float | None = None
) -> ht.SpectralLaw | None:
    """None where no law applies."""
    settings, dilution = config.network, networks.kind(config).dilution()
    is_flat = current_variance and config.activation.name == "step"  # all its gains are zero
    if beyond_theory(config) or not settings.cyclic or is_flat:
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
    return ht.SpectralLaw.diluted(
        source,
        alpha or settings.patterns / settings.neurons,
        **dilution._asdict(),
        gains=gains,
        disorder=settings.disorder,
    )


def critical_gamma(config: Config, alpha: float) -> float:
    """For the config's networks at that load. NaN without a law, or with disorder, which does not scale with the rule."""
    rule, variance = config.rule, getattr(config.task, "current_variance", 0.0)
    if (
        not isinstance(rule, schema.DeepRule)
        or rule.depth > MAX_LAG
        or config.network.disorder
        or config.network.sequences > 1
    ):
        return math.nan

    def law(c: float, gamma: float) -> Any:
        return spectral_law(replace(config, rule=replace(rule, c=c, gamma=gamma)), variance, alpha)

    return math.nan if law(rule.c, 0.0) is None else least_unstable(law, rule.c).item()


def mean_field(config: Config, noise: float, *, sequences: tuple[float, int] | None = None) -> ht.MeanField:
    """Raises `ValueError` with the reason where none applies. `sequences` are open ones, of that load and length."""
    settings, rule = config.network, build.rule(config)
    obstacle = beyond_theory(config)
    if settings.form != "current":
        obstacle = "network.form=rate"
    if settings.sequences > 1 and settings.cyclic and not sequences:
        obstacle = "several cyclic sequences; add network.cyclic=false"
    if obstacle:
        raise ValueError(
            f"The mean field does not cover {obstacle}. To simulate these networks, use task=recall."
        )
    alpha, length = sequences or (
        settings.patterns / settings.neurons,
        None if settings.cyclic else settings.patterns // settings.sequences,
    )
    # A rule that has a mean field has no weight at lag 0, so its self-couplings do not matter.
    diluted = (
        Dilution(networks.kind(config).dilution().keep, self_couplings=False)
        .equivalent(rule, alpha)[0]
        .item()
    )
    return ht.MeanField(
        rule,
        alpha,
        length=length,
        disorder=math.sqrt(settings.disorder**2 + diluted * _share_inside(rule, length)),
        noise=noise,
        activation=build.activation(config),
        tau=settings.tau,
    )


def steps(config: Config) -> dict[str, Any]:
    """Keyword arguments that give the mean field the solver's steps, where it has a theory of them."""
    solver = build.solver(config)
    return solver if solver["method"] in ("euler", "map") else {}


def _share_inside(rule: Rule, length: int | None) -> float:
    """Of Σ X², what an open sequence keeps."""
    lags, weights = rule.terms()
    kept = (1 - weights.new_tensor(lags).abs() / (length or math.inf)).clamp_min(0)
    return float(kept @ weights.square() / weights.square().sum()) if weights.any() else 1.0


def beyond_theory(config: Config) -> str | None:
    """The setting, if any, that rules out every theory."""
    return uncovered_cell(config) or networks.kind(config).beyond_theory()


def uncovered_cell(config: Config) -> str | None:
    """Every theory is that of the plain cell, and must never stand in for another's."""
    if isinstance(config.cell, schema.OwnCell):
        return f"the cell {config.cell.target}"
    return f"cell={config.cell.name}" if config.has_other_cell else None
