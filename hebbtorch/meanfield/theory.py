"""The dynamics of an infinitely large network."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch._defaults import TANH
from hebbtorch._threads import serial_blas
from hebbtorch.cells import Cell, Current, activations
from hebbtorch.cells.activations import Activation
from hebbtorch.cells.alike import one_neuron
from hebbtorch.cells.kinks import describe_activation_jumps, find_jumps
from hebbtorch.cells.shorthand import refuse_beside_cell
from hebbtorch.cells.wrappers import sends_rate
from hebbtorch.meanfield import refining, response, schemes
from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.recall import Start
from hebbtorch.meanfield.results import Curves, Recall, SteadyState
from hebbtorch.meanfield.sampling import Sampler
from hebbtorch.meanfield.steady import REST, require_bounded
from hebbtorch.model.rules import Rule
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.symbols import MAX_LAG

_MIN_PATTERNS = 16  # that a recall reports by default
_REACHED = 1e-5  # the least correlation at which a pattern counts as reached
_DEFAULT_STEP = {"euler": 0.05, "map": 1.0}  # in units of τ, as in `simulate`


class MeanField:
    """The dynamic mean-field theory of a network: its steady state and its recall as N → ∞.

    The network obeys

        τ dr = (−r + (J + disorder · G/√N) Φ(r)) dt + noise · √(2τ) dW

    where J stores random patterns and G has independent standard normal entries. Each neuron then feels a
    Gaussian field. If the rule has weight at lag 0 or on both sides of it, the neuron also feels a reaction
    to its own past, and the equations do not close: `recall` then samples them, and `steady_state` refuses.

    The theory needs no starting guess and no grid. It reads the rule and the cell at each call. Results are
    float64, on the rule's device, and carry no gradients.

    Args:
        rule: A `DeepHebbianRule` or a `LagRule`, with lags up to ±64.
        alpha: The load P/N, counting all patterns. At 0, the disorder is all of the coupling.
        length: The number of patterns in each of many open sequences, or None for one long sequence. Open
            sequences have a recall, but no steady state here.
        disorder: The strength g of independent Gaussian couplings, of variance g²/N. Dilution amounts to
            such.
        noise: The strength of white noise on the currents, which alone would give them this standard
            deviation.
        activation: Φ, as a name such as `"tanh"`, or as an elementwise function of a tensor.
        tau: The neurons' time constant, which sets the unit of all times.
        cell: A neuron model, with the same parameters in all neurons, in place of the equation above and of
            `activation`. Its first variable is the current r.
        distribution: `"gaussian"` patterns, or `"rademacher"` for ±1. It matters only for recall.

    Attributes:
        rule: The rule.
        alpha: The load.
        length: The length of a sequence, or None.
        disorder: The strength of the disorder.
        noise: The strength of the noise.
        activation: Φ, as a function. It is not used if there is a cell.
        tau: The time constant.
        cell: The neuron model, or None.
        distribution: The patterns' distribution.

    Examples:
        >>> theory = ht.MeanField(ht.DeepHebbianRule(c=0.0, gamma=1.5), alpha=0.5)
        >>> state = theory.steady_state()
        >>> round(state.variance.item(), 2), round(state.max_exponent.item(), 1)  # chaos, at 3.1 per second
        (1.43, 3.1)
    """

    cell: Cell | None = None
    distribution = "gaussian"

    def __init__(
        self,
        rule: Rule,
        alpha: float,
        *,
        length: int | None = None,
        disorder: float = 0.0,
        noise: float = 0.0,
        activation: str | Activation = TANH,
        tau: float = 0.01,
        cell: Cell | None = None,
        distribution: str = "gaussian",
    ) -> None:
        if not isinstance(rule, Rule):
            raise TypeError(f"rule is a {type(rule).__name__}. Pass a DeepHebbianRule or a LagRule.")
        self.rule, self.alpha = rule, _checks.positive_constant("alpha", alpha, or_zero=True)
        self.length = None if length is None else _checks.integer("length", length)
        self.disorder = _checks.positive_constant("disorder", disorder, or_zero=True)
        self.noise = _checks.positive_constant("noise", noise, or_zero=True)
        self.activation = activations.resolve_for_theory(activation)
        self.tau = _checks.positive_constant("tau", tau)
        self.distribution = _checks.choice("distribution", distribution, ("gaussian", "rademacher"))
        if cell is not None:
            refuse_beside_cell(activation=activation)
            one_neuron(cell)
        self.cell = cell
        self._weights()

    def _weights(self) -> dict[int, float]:
        """The rule's nonzero weight at each lag, checked."""
        lags, values = self.rule.terms()
        pairs = zip(lags, _checks.tensor("The rule", values).tolist(), strict=True)
        weights = {lag: weight for lag, weight in pairs if weight}
        if max(map(abs, weights), default=0) > MAX_LAG:
            raise ValueError(
                f"The rule has lag {max(weights, key=abs)}, and the theory supports lags up to ±{MAX_LAG}. Lower the depth."
            )
        return weights

    def _field(self) -> Field:
        """The parameters for the solvers, which need the currents to be Gaussian."""
        linear, output = (
            (response.LEAKY, activations.on_host(self.activation))
            if self.cell is None
            else response.as_filter(self.cell)
        )
        return Field(self._weights(), self.alpha, self.disorder, self.noise, output, linear)

    def _result(self, values: object) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.rule.terms()[1].device)

    @torch.no_grad()
    def steady_state(self) -> SteadyState:
        """Solve for the state of a network with one long sequence, after any cue has faded.

        The currents must be Gaussian. They are if `alpha` is 0 or all lags lie on one side of zero, and if
        the cell's variables respond linearly to the field, as with `Adapting` or `Filtered` round a
        `Current`. Such a cell's current counts from where it settles without a field.

        The grid of lags is refined until the variance and the exponent change by less than 10⁻⁶, or 10⁻⁴ with
        noise or a kink in Φ. A result that is worse than 0.1% comes with a warning.

        Returns:
            The currents' variance and autocovariance, and the largest Lyapunov exponent. An activation that
            is not odd may allow several states, and this is the one of largest variance.

        Raises:
            ValueError: If the currents are not Gaussian, `length` is set, the activation jumps, or the
                activity grows without bound.
            ConvergenceError: If the state's time scale is beyond about 20,000τ, as very near the onset of
                chaos at a small load.
        """
        if self.length is not None:
            raise ValueError(
                f"The steady state is that of one long sequence. Leave length={self.length} out, or use recall."
            )
        if cause := why_not_gaussian(self):
            raise ValueError(
                f"The mean field has no steady state here: {cause}. Use recall, which samples such networks, or simulate."
            )
        field = self._field()
        if jumps := find_jumps(field.activation, _checks.template(torch.float64, "cpu")):
            raise ValueError(
                f"{describe_activation_jumps(jumps)}, so it has no gains and no finite exponent. Use a steep smooth one, or recall."
            )
        with serial_blas():
            state, exponent = refining.steady_state(field)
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
        activation = self.activation if self.cell is None else field.activation
        return SteadyState(**results, gains=GaussianCurrents(results["variance"], activation))

    @torch.no_grad()
    def recall(
        self,
        duration: float,
        *,
        save_every: float | None = None,
        patterns: int | None = None,
        method: str | None = None,
        dt: float | None = None,
        cue: float = 1.0,
        jitter: float = 0.0,
        tolerance: float = 0.005,
        seed: int | None = None,
    ) -> Recall:
        """Predict how a cue travels along its sequence and fades.

        The currents start from r(0) = `cue` · pattern 0 + `jitter` · standard normal.

        The equations close for Gaussian patterns, lags on one side of zero, and a cell with τ dr/dt = −r +
        field. They are then solved, to about 10⁻⁴. The cost grows with the cube of the duration for one long
        sequence, and with its square for open ones.

        Any other recall is sampled, as the mean over ever larger instances of `DeferredNetwork`, and has a
        `standard_error`. A few Euler steps are then much cheaper than continuous time, and noise needs them.
        A load below about 0.001 is sampled as a slightly higher one.

        Args:
            duration: How long to follow the recall, in the unit of `tau`.
            save_every: The time between records, or None for τ/2. With a `method` it is rounded to whole
                steps.
            patterns: How many patterns to report, from the cue on. None reports all that are reached, and at
                least 16, or all of a shorter sequence.
            method: None for continuous time, or `"euler"` or `"map"` for the exact theory of a network that
                takes such steps.
            dt: The length of those steps. None means τ/20 for `"euler"` and τ for `"map"`.
            cue: The strength of the pattern in the initial currents.
            jitter: The standard deviation of independent noise in the initial currents.
            tolerance: The largest standard error that a sampled overlap may have. Half of it takes four times
                as long, and one that is out of reach ends with a warning.
            seed: Seeds the samples. None draws from torch's global stream.

        Returns:
            The overlaps, the correlations and the currents' variance over time.

        Raises:
            ValueError: If the activity grows without bound.
            ConvergenceError: If the equations in continuous time do not converge.
            MemoryError: If the history of so long a recall does not fit into memory.

        Examples:
            >>> theory = ht.MeanField(ht.DeepHebbianRule(c=0.0, gamma=1.5), alpha=0.1)
            >>> course = theory.recall(0.04, save_every=0.01, patterns=6, method="euler")
            >>> course.overlaps.argmax(1).tolist()  # the leading pattern at each time
            [0, 1, 2, 3, 4]
        """
        for name, value in (("cue", cue), ("jitter", jitter)):
            _checks.refuse_gradient(name, value)
        start = Start(_checks.number("cue", cue), _checks.positive("jitter", jitter, or_zero=True))
        tolerance = _checks.positive_constant("tolerance", tolerance)
        seed = None if seed is None else _checks.integer("seed", seed, minimum=0)
        span = _checks.positive_constant("duration", duration) / self.tau
        spacing = 0.5 if save_every is None else _checks.positive("save_every", save_every) / self.tau
        patterns = None if patterns is None else _checks.integer("patterns", patterns)
        if patterns and self.length and patterns > self.length:
            raise ValueError(
                f"patterns={patterns} is more than the length={self.length} of a sequence. Pass at most that."
            )
        if method is None and dt is not None:
            raise ValueError(f"dt={dt} has no effect on the flow. Add method='euler'.")
        step = None if method is None else _DEFAULT_STEP[_checks.choice("method", method, _DEFAULT_STEP)]
        step = step if dt is None else _checks.positive("dt", dt) / self.tau
        every = spacing if step is None else max(1, round(spacing / step)) * step
        if (cause := why_sampled(self)) and self.noise and step is None:
            raise ValueError(
                f"This recall is sampled, since {cause}, and noise needs fixed steps. Add method='euler'."
            )
        try:
            if cause:
                steps = (
                    {"rtol": min(tolerance / 5, 1e-3)}
                    if step is None
                    else {"method": method, "dt": step * self.tau}
                )
                run_options = {
                    "duration": duration,
                    "save_every": every * self.tau,
                    "noise": self.noise,
                    **steps,
                }
                times, found = self._sampler(start, span, patterns, run_options).sample(tolerance, seed)
            else:
                times, found = self._solved(start, span, every, step)
        except OverflowError:
            remedy = (
                "Weaken the rule or the disorder, or use an activation that saturates."
                if (step or 0) < 2
                else "Lower dt."
            )
            raise ValueError(f"The activity grows without bound. {remedy}") from None
        numbers = np.arange(patterns) if patterns else self._reached(found)
        overlaps, correlations, errors = map(self._result, found.select(numbers))
        variance = self._result(found.variance)
        return Recall(
            self._result(times), overlaps, correlations, variance, self._result(numbers).long(), errors
        )

    def _reach(self, span: float, side: int) -> int:
        """How many patterns a recall of `span` τ can reach, forward for `side` = 1 and backward for −1."""
        depth = max((side * lag for lag in self._weights() if side * lag > 0), default=0)
        return math.ceil(_MIN_PATTERNS + 3 * span * depth) if depth or side > 0 else 0

    def _solved(
        self, start: Start, span: float, every: float, step: float | None
    ) -> tuple[np.ndarray, Curves]:
        """The times and the curves of a recall whose equations close. `span`, `every` and `step` are in τ."""
        field, reach = self._field(), self.length or max(self._reach(span, 1), self._reach(span, -1))
        shape = (math.ceil(span / min(step or 0.05, every)), reach)
        _memory.require(
            "The mean field's history",
            shape,
            _checks.template(torch.float64, "cpu"),
            "Shorten the duration or the sequence.",
            copies=20,
        )
        times = schemes.euler(span, every).times
        with serial_blas():
            if self.length is None:
                require_bounded(field)
            if step is None:
                return self.tau * times, refining.continuous_recall(field, self.length, start, times)
            return self.tau * times, refining.stepped_recall(field, self.length, start, times, step)

    def _sampler(
        self, start: Start, span: float, patterns: int | None, run_options: dict[str, Any]
    ) -> Sampler:
        cell = Current(self.activation) if self.cell is None else self.cell
        reported = (
            (0, self.length)
            if self.length
            else (self._reach(span, -1), max(self._reach(span, 1), patterns or 0))
        )
        network = (self.rule, self.alpha, self.length, self.disorder, cell, self.tau, self.distribution)
        return Sampler(*network, *start, *reported, run_options)

    def _reached(self, found: Curves) -> np.ndarray:
        """The numbers of the patterns to report by default: those from the cue on, then any behind it."""
        is_reached = np.abs(found.correlations).max(0) > _REACHED
        is_reached &= found.above_chance()
        reached = found.first + np.flatnonzero(is_reached)
        ahead = max(reached.max(initial=0) + 1, _MIN_PATTERNS)
        return np.append(np.arange(min(ahead, self.length or ahead)), np.arange(reached.min(initial=0), 0))

    def __repr__(self) -> str:
        options = "".join(
            f", {name}={value:g}"
            for name in ("length", "disorder", "noise")
            if (value := getattr(self, name))
        )
        options += "" if self.cell is None else f", cell={type(self.cell).__name__}"
        options += "" if self.distribution == "gaussian" else f", distribution={self.distribution!r}"
        return f"MeanField({self.rule}, alpha={self.alpha:g}{options})"


def why_not_gaussian(theory: MeanField) -> str | None:
    """Why the currents are not Gaussian in the long run, as a clause, or None if they are."""
    weights = theory._weights()
    if theory.alpha and weights and min(weights) <= 0 <= max(weights):
        cause = f"weight {weights[0]:g} at lag 0" if 0 in weights else "lags on both sides of zero"
        return f"the rule has {cause}, so each neuron feels a reaction to its own past, and its current is not Gaussian"
    if theory.cell is not None and (fault := response.nonlinearity(theory.cell)):
        return f"{fault}, so the equations do not close"
    return None


def why_sampled(theory: MeanField) -> str | None:
    """Why the recall must be sampled, as a clause, or None if its equations close."""
    if theory.distribution != "gaussian":
        return "the patterns are ±1"
    cell = theory.cell
    if cell is not None and not (response.is_leaky_integrator(cell) and sends_rate(cell)):
        return f"{type(cell).__name__} is not the plain leaky cell"
    return why_not_gaussian(theory)
