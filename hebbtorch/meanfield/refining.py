"""Solve on ever finer grids until the result stops changing, so that no user need choose a grid."""

import math
from dataclasses import replace

import numpy as np
import scipy

from hebbtorch._errors import ConvergenceError
from hebbtorch._warnings import warn
from hebbtorch.meanfield import schemes
from hebbtorch.meanfield.exponent import largest_exponent
from hebbtorch.meanfield.field import Field
from hebbtorch.meanfield.grid import to_frequencies
from hebbtorch.meanfield.rates import moments
from hebbtorch.meanfield.recall import Course, Start, march
from hebbtorch.meanfield.results import Curves
from hebbtorch.meanfield.steady import REST, Search, Trial

# The steady state: its grid's first step, how often that may be halved, and the most lags.
_FIRST_STEP, _HALVINGS, _MAX_LAGS = 0.5, 7, 2**17
_SETTLED, _USABLE = 1e-6, 1e-2  # relative changes from one grid to the next
# Recall: the factor by which each run shortens the step, and the number of steps at which that ends.
_FINER, _MAX_STEPS = 1.4, 1500
_FLOW_ERROR = 3e-4  # the error that is accepted before extrapolation, which leaves a third of it or less


def steady_state(field: Field) -> tuple[Trial, float]:
    """The steady state and its largest Lyapunov exponent."""
    state = Search(field, _FIRST_STEP / field.response.quickness).largest()
    exponent = math.nan
    for _ in range(_HALVINGS):
        if (still := _standing_still(field, state)) is not None:
            return still, largest_exponent(field, still)
        if abs(state.excess) > 1e-3:
            raise ConvergenceError(
                "The steady state did not converge: its time scale is too long for any grid. "
                "Move a little further from the onset, or raise alpha."
            )
        exponent = largest_exponent(field, state) if math.isnan(exponent) else exponent
        if _is_resolved(state):
            return state, exponent
        before, earlier, lags = state, exponent, np.arange(2 * len(state.shape) - 1) / 2
        guess = np.interp(lags, lags[::2], state.shape)
        state = Search(field, state.step / 2, guess).near(state.pair.variance)
        exponent = largest_exponent(field, state, earlier)
        scale = max(abs(exponent), 0.1 * field.noise, 1e-6)  # under noise, the exponent passes through zero
        change = max(abs(state.pair.variance / before.pair.variance - 1), abs(exponent - earlier) / scale)
        if abs(state.excess) < 1e-3 and (
            change < _SETTLED * (1 if state.pair.resolved and not field.noise else 100)
            or len(lags) > _MAX_LAGS
        ):
            break
    if change > _USABLE or abs(state.excess) > 1e-3:
        raise ConvergenceError(
            f"The steady state did not converge: it still changes by {change:.1%} on the finest grid."
        )
    if change > 1000 * _SETTLED:
        warn(f"The steady state is accurate to about {change:.1%} only.")
    return state, exponent


def _is_resolved(state: Trial) -> bool:
    """Whether the grid's highest frequencies are empty, so that a finer one would change nothing."""
    decaying = state.pair.gain_products(state.plateau + state.shape) - state.pair.gain_products(state.plateau)
    spectra = np.abs(to_frequencies(np.stack([state.shape, decaying])))
    return bool((spectra[:, -len(decaying) // 4 :].max(-1) < 1e-8 * spectra.max(-1)).all())


def _standing_still(field: Field, state: Trial) -> Trial | None:
    """The state without its shape if it is a fixed point, and otherwise None.

    A fixed point is rest, or currents that differ between neurons and never move.
    """
    at_rest = state.pair.variance <= REST
    if at_rest or (not field.noise and state.is_frozen):
        return replace(state, shape=np.zeros_like(state.shape))
    return None


def _interpolated(course: Course, known: np.ndarray, times: np.ndarray) -> Curves:
    """The variance, overlaps and correlations at `times`, from a course at the `known` times."""
    overlaps = course.mean_gain[:, None] * course.coefficients
    correlations = overlaps / np.where(course.spread > 0, course.spread, np.inf)[:, None]
    variance, overlaps, correlations = (
        scipy.interpolate.CubicSpline(known, each)(times)
        for each in (course.variance, overlaps, correlations)
    )
    return Curves(variance.clip(0), overlaps, correlations, course.first)


def stepped_recall(field: Field, length: int | None, start: Start, times: np.ndarray, step: float) -> Curves:
    """The recall of a network that takes Euler steps, which is exact."""
    scheme = schemes.euler(times[-1], step)
    return _interpolated(march(field, length, start, scheme), scheme.times, times)


def continuous_recall(field: Field, length: int | None, start: Start, times: np.ndarray) -> Curves:
    """The recall in continuous time, by Richardson extrapolation.

    The step is shortened until two runs agree. Their difference estimates the finer one's error, which is
    subtracted.
    """
    speed = abs(moments(field.activation, max(start.variance, 1e-6))[0]) * sum(
        map(abs, field.weights.values())
    )
    step, before, best, error = min(0.2 / max(1, speed), times[-1] / 8), None, None, math.inf
    share = 1 / (_FINER ** (2 if field.noise else 4) - 1)  # noise lowers the scheme's order
    for attempt in range(12):
        scheme, found = schemes.adams(times[-1], step), None
        try:
            found = _interpolated(march(field, length, start, scheme), scheme.times, times)
        except OverflowError:  # the steps may be what is unstable
            if attempt > 2:
                raise
        if found is not None and before is not None:
            coarse = (before.variance, *before.select(found.first + np.arange(found.overlaps.shape[1]))[:2])
            changes = [share * (fine - rough) for fine, rough in zip(found[:3], coarse, strict=True)]
            best = Curves(
                (found.variance + changes[0]).clip(0),
                found.overlaps + changes[1],
                found.correlations + changes[2],
                found.first,
            )
            scale = np.maximum(found.variance, 1)
            error = max(np.abs(changes[0] / scale).max(), np.abs(changes[1].T / np.sqrt(scale)).max())
            if error < _FLOW_ERROR or (attempt > 1 and len(scheme.times) > _MAX_STEPS):
                break
        step, before = step / _FINER, found
    if best is None or error > _USABLE:
        raise ConvergenceError(
            "The recall equations did not converge. Shorten the duration, or use method='euler'."
        )
    if error > _FLOW_ERROR:
        warn(f"The recall is accurate to about {error:.0e} only. Shorten the duration.")
    return best
