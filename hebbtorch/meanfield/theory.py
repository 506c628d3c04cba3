"""The dynamics of an infinitely large network."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._threads import serial_blas
from hebbtorch.cells import activations
from hebbtorch.cells.activations import Activation
from hebbtorch.cells.kinks import find_jumps, name_jumps
from hebbtorch.meanfield import refining, schemes
from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.results import Recall, SteadyState
from hebbtorch.meanfield.steady import REST, require_bounded
from hebbtorch.model.rules import Rule
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.symbols import MAX_LAG

_FEWEST_PATTERNS, _REACHED = 16, 1e-5
_DEFAULT_STEP = {"euler": 0.05, "map": 1.0}  # in units of τ, as in `simulate`


class MeanField:
    """τ dr = (−r + (J + `disorder` G/√N) Φ(r)) dt + `noise` √(2τ) dW as N → ∞, at load `alpha`.

    The patterns form one long sequence, or many open ones of that `length`. At a load above zero, all lags of the rule
    must lie on one side of zero. The rule is read at each call. Results carry no gradients.
    """

    def __init__(
        self,
        rule: Rule,
        alpha: float,
        *,
        length: int | None = None,
        disorder: float = 0.0,
        noise: float = 0.0,
        activation: str | Activation = "tanh",
        tau: float = 0.01,
    ) -> None:
        if not isinstance(rule, Rule):
            raise TypeError(f"rule is a {type(rule).__name__}. Pass a DeepHebbianRule or a LagRule.")
        self.rule, self.alpha = rule, _checks.constant("alpha", alpha, or_zero=True)
        self.length = None if length is None else _checks.integer("length", length)
        self.disorder = _checks.constant("disorder", disorder, or_zero=True)
        self.noise = _checks.constant("noise", noise, or_zero=True)
        self.activation = activations.resolve_for_theory(activation)
        self.tau = _checks.constant("tau", tau)
        self._field()

    def _field(self) -> Field:
        lags, values = self.rule.terms()
        weights = {
            lag: weight
            for lag, weight in zip(lags, _checks.tensor("The rule", values).tolist(), strict=True)
            if weight
        }
        if self.alpha and weights and min(weights) <= 0 <= max(weights):
            cause = f"weight {weights[0]:g} at lag 0" if 0 in weights else "lags on both sides of zero"
            raise ValueError(
                f"The rule has {cause}, so at any load each neuron feels a reaction to its own past, its "
                "current is not Gaussian, and the mean field does not close. "
                "Use simulate on a DeferredNetwork (task=recall network=deferred), or measure_capacity."
            )
        if max(map(abs, weights), default=0) > MAX_LAG:
            raise ValueError(
                f"The rule has lag {max(weights, key=abs)}, and the theory supports lags up to ±{MAX_LAG}. Lower the depth."
            )
        return Field(weights, self.alpha, self.disorder, self.noise, activations.on_host(self.activation))

    def _result(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.rule.terms()[1].device)

    @torch.no_grad()
    def steady_state(self) -> SteadyState:
        """The state of one long sequence after any cue has faded; of several, that with the largest variance.

        At `alpha` = 0 the rule plays no part. It raises `ValueError` if the activity grows without bound.
        """
        if self.length is not None:
            raise ValueError(
                f"The steady state is that of one long sequence. Leave length={self.length} out, or use recall."
            )
        if jumps := find_jumps(activations.on_host(self.activation), _like()):
            raise ValueError(
                f"{name_jumps(jumps)}, so it has no gains and no finite exponent. Use a steep smooth one, or recall."
            )
        with serial_blas():
            state, exponent = refining.steady_state(self._field())
        variance, plateau = (
            (0.0, 0.0) if state.pair.variance <= REST else (state.pair.variance, state.plateau)
        )
        lags, half_time = self.tau * state.step * np.arange(len(state.shape)), math.nan
        if state.shape[0]:
            early = slice(int((state.shape < state.shape[0] / 2).argmax()) + 8)
            half_time = scipy.interpolate.CubicSpline(lags[early], state.shape[early]).solve(
                state.shape[0] / 2, extrapolate=False
            )[0]
        else:
            plateau = variance
        numbers = {
            "variance": variance,
            "plateau": plateau,
            "max_exponent": exponent / self.tau,
            "half_time": half_time,
        }
        results = {
            name: self._result(value)
            for name, value in (numbers | {"lags": lags, "autocovariance": plateau + state.shape}).items()
        }
        return SteadyState(**results, gains=GaussianCurrents(results["variance"], self.activation))

    @torch.no_grad()
    def recall(
        self,
        duration: float,
        *,
        save_every: float | None = None,
        patterns: int | None = None,
        method: str | None = None,
        dt: float | None = None,
    ) -> Recall:
        """The course from r(0) = pattern 0, for Gaussian patterns. Its cost grows with the cube of the duration.

        Args:
            save_every: Time between records; τ/2 by default. Steps round it to whole ones.
            patterns: How many to report. By default all that are reached: at least 16, or all of a shorter sequence.
            method: None for the flow. "euler" or "map" for the exact theory of a network that takes such steps.
            dt: Their length; by default τ/20 for "euler" and τ for "map".
        """
        field, span = self._field(), _checks.constant("duration", duration) / self.tau
        spacing = 0.5 if save_every is None else _checks.positive("save_every", save_every) / self.tau
        if patterns is not None and (patterns := _checks.integer("patterns", patterns)) > (
            self.length or patterns
        ):
            raise ValueError(
                f"patterns={patterns} is more than the length={self.length} of a sequence. Pass at most that."
            )
        if method is None and dt is not None:
            raise ValueError(f"dt={dt} has no effect on the flow. Add method='euler'.")
        step = None if method is None else _DEFAULT_STEP[_checks.choice("method", method, _DEFAULT_STEP)]
        step = step if dt is None else _checks.positive("dt", dt) / self.tau
        reach = self.length or 16 + 3 * span * max(map(abs, field.weights), default=0)
        shape = (math.ceil(span / min(step or 0.05, spacing)), math.ceil(reach))
        _memory.require(
            "The mean field's history", shape, _like(), "Shorten the duration or the sequence.", copies=20
        )

        times = schemes.euler(span, spacing if step is None else max(1, round(spacing / step)) * step).times
        try:
            with serial_blas():
                if self.length is None:
                    require_bounded(field)
                found = (
                    refining.flow(field, self.length, times)
                    if step is None
                    else refining.steps(field, self.length, times, step)
                )
        except OverflowError:
            remedy = (
                "Weaken the rule or the disorder, or use an activation that saturates."
                if (step or 0) < 2
                else "Lower dt."
            )
            raise ValueError(f"The activity grows without bound. {remedy}") from None
        numbers = np.arange(patterns) if patterns else self._reached(found)
        overlaps, correlations = map(self._result, found.of(numbers))
        return Recall(
            self._result(self.tau * times),
            overlaps,
            correlations,
            self._result(found.variance),
            self._result(numbers).long(),
        )

    def _reached(self, found: refining.Curves) -> np.ndarray:
        reached = found.first + np.flatnonzero(np.abs(found.correlations).max(0) > _REACHED)
        ahead = max(reached.max(initial=0) + 1, _FEWEST_PATTERNS)
        return np.append(np.arange(min(ahead, self.length or ahead)), np.arange(reached.min(initial=0), 0))

    def __repr__(self) -> str:
        options = "".join(
            f", {name}={value:g}"
            for name in ("length", "disorder", "noise")
            if (value := getattr(self, name))
        )
        return f"MeanField({self.rule}, alpha={self.alpha:g}{options})"


def _like() -> Tensor:
    return torch.empty(0, dtype=torch.float64, device="cpu")
