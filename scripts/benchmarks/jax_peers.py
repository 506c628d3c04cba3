"""The runs of `time_loop`, as someone who knows JAX would write them: `jit`, with `lax.scan` or diffrax, on the rank-P product.

Each function takes a `Problem` and returns the function to time. Time is in units of τ.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scripts.benchmarks.problems import GAMMA, Problem


def _overlaps(patterns: Any, rates: Any) -> Any:
    return jnp.einsum("...pn,...n->...p", patterns, rates) / rates.shape[-1]


def _field(patterns: Any, rates: Any) -> Any:
    return jnp.einsum("...p,...pn->...n", GAMMA * jnp.roll(_overlaps(patterns, rates), 1, -1), patterns)


def _current(patterns: Any, r: Any, input: Any = 0) -> Any:
    return _field(patterns, jnp.tanh(r)) + input - r


def _rate(patterns: Any, r: Any) -> Any:
    return jnp.tanh(_field(patterns, r)) - r


def _oscillator(patterns: Any, y: Any) -> Any:
    v, w = y
    return v - v**3 / 3 - w + _field(patterns, jnp.tanh(v)), (v - w / 2) / 10


def _rk4(derivative: Callable[[Any], Any], y: Any, h: float) -> Any:
    def ahead(slope: Any, share: float) -> Any:
        return jax.tree.map(lambda a, b: a + share * h * b, y, slope)

    a = derivative(y)
    b = derivative(ahead(a, 0.5))
    c = derivative(ahead(b, 0.5))
    return ahead(
        jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, a, b, c, derivative(ahead(c, 1))), 1 / 6
    )


def _recorded(
    step: Callable[[Any, Any], Any], y: Any, each: Any, problem: Problem, record: Callable[[Any], Any]
) -> Any:
    """An outer scan over the records, and an inner one over the steps between two. `each` has a row for each step, or is None."""
    between = round(problem.save_every / problem.dt)
    count = round(problem.duration / problem.save_every)

    def stretch(y: Any, rows: Any) -> Any:
        y = lax.scan(lambda y, row: (step(y, row), None), y, rows, length=between)[0]
        return y, record(y)

    return lax.scan(
        stretch, y, None if each is None else each.reshape(count, between, *each.shape[1:]), length=count
    )[1]


def _timed(function: Callable[..., Any], *arrays: Any) -> Callable[[], np.ndarray]:
    jitted, given = jax.jit(function), list(map(jnp.asarray, arrays))
    return lambda: np.asarray(jitted(*given))


def adaptive(problem: Problem, rtol: float) -> Callable[[], np.ndarray]:
    """Tsit5, with steps that the batch shares."""
    derivative, rates = (_rate, lambda r: r) if problem.cell == "rate" else (_current, jnp.tanh)
    times = np.linspace(0, problem.duration, round(problem.duration / problem.save_every) + 1)[1:]

    def run(patterns: Any, start: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, r, patterns: derivative(patterns, r)),
            diffrax.Tsit5(),
            0,
            problem.duration,
            0.05,
            start,
            args=patterns,
            saveat=diffrax.SaveAt(
                ts=jnp.asarray(times), fn=lambda _, r, patterns: _overlaps(patterns, rates(r))
            ),
            stepsize_controller=diffrax.PIDController(rtol, rtol),
            adjoint=diffrax.ForwardMode(),  # a plain while loop, with no checkpoints
            max_steps=None,
        ).ys

    return _timed(run, problem.patterns, problem.start)


def noisy(problem: Problem) -> Callable[[], np.ndarray]:
    def run(patterns: Any, start: Any, key: Any) -> Any:
        def step(r: Any, key: Any) -> Any:
            return (
                r
                + problem.dt * _current(patterns, r)
                + problem.noise * (2 * problem.dt) ** 0.5 * jax.random.normal(key, r.shape)
            )

        keys = jax.random.split(key, round(problem.duration / problem.dt))
        return _recorded(step, start, keys, problem, lambda r: _overlaps(patterns, jnp.tanh(r)))

    return _timed(run, problem.patterns, problem.start, jax.random.PRNGKey(0))


def stimulus(problem: Problem) -> Callable[[], np.ndarray]:
    def run(patterns: Any, start: Any, rows: Any) -> Any:
        def step(r: Any, row: Any) -> Any:
            return _rk4(lambda r: _current(patterns, r, row), r, problem.dt)

        return _recorded(step, start, rows, problem, lambda r: _overlaps(patterns, jnp.tanh(r)))

    return _timed(run, problem.patterns, problem.start, problem.rows)


def own_cell(problem: Problem) -> Callable[[], np.ndarray]:
    def run(patterns: Any, start: Any) -> Any:
        def step(y: Any, _: None) -> Any:
            return _rk4(lambda y: _oscillator(patterns, y), y, problem.dt)

        return _recorded(
            step, (start, 0 * start), None, problem, lambda y: _overlaps(patterns, jnp.tanh(y[0]))
        )

    return _timed(run, problem.patterns, problem.start)


def exponent(problem: Problem) -> Callable[[], np.ndarray]:
    """The state and its tangent vector go through J together, and the vector is normalised at each record."""

    def run(weight: Any, start: Any) -> Any:
        def derivative(y: Any) -> Any:
            rates = jnp.tanh(y[0])
            return jnp.stack([weight @ rates, weight @ ((1 - rates**2) * y[1])]) - y

        def stretch(y: Any, _: None) -> Any:
            y = lax.fori_loop(
                0, round(problem.save_every / problem.dt), lambda _, y: _rk4(derivative, y, problem.dt), y
            )
            length = jnp.linalg.norm(y[1])
            return y.at[1].divide(length), jnp.log(length)

        count = round(problem.duration / problem.save_every)
        return (
            lax.scan(stretch, jnp.stack([start, start / jnp.linalg.norm(start)]), length=count)[1].sum()
            / problem.duration
        )

    return _timed(run, problem.patterns, problem.start)


def gradient(problem: Problem) -> Callable[[], np.ndarray]:
    def loss(patterns: Any, start: Any) -> Any:
        def step(r: Any, _: None) -> Any:
            return r + problem.dt * _current(patterns, r)

        return jnp.square(
            _recorded(step, start, None, problem, lambda r: _overlaps(patterns, jnp.tanh(r)))
        ).sum()

    return _timed(jax.grad(loss), problem.patterns, problem.start)
