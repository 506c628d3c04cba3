"""Random small problems for Hypothesis, each with a solution by SciPy that shares no code with the library."""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import hebbtorch as ht

ACTIVATIONS = {  # for torch, and Φ and Φ′ for NumPy
    "tanh": ("tanh", np.tanh, lambda r: 1 - np.tanh(r) ** 2),
    "linear": (lambda r: r, lambda r: r, np.ones_like),
    "sine": (torch.sin, np.sin, np.cos),
}
FLOW = {"dopri5": {}, "rk4": {"method": "rk4"}, "euler": {"method": "euler"}}


@dataclass(frozen=True)
class Problem:
    """A small network with a start and an input. Times are in units of τ.

    The input is `strength` · `values`, and `kind` says how it varies in time.
    """

    patterns: np.ndarray
    mixing: np.ndarray
    dense: bool
    activation: str
    tau: float
    dtype: torch.dtype
    start: np.ndarray
    duration: float
    kind: str
    strength: float
    values: np.ndarray
    times: np.ndarray

    def __repr__(self):
        with np.printoptions(precision=17, floatmode="unique"):
            return f"Problem(**{vars(self)})"

    @property
    def weight(self):
        return self.patterns.T @ self.mixing @ self.patterns / self.patterns.shape[1]

    @property
    def breaks(self):
        inner = {"hold": self.times, "linear": self.times, "pulse": self.times[1:2]}.get(self.kind, [])
        return [0, *(t for t in inner if 0 < t < self.duration), self.duration]

    def net(self):
        options = {"tau": self.tau, "activation": ACTIVATIONS[self.activation][0]}
        net = ht.HebbianNetwork(torch.from_numpy(self.patterns).to(self.dtype), self.mixing, **options)
        return net.to_dense() if self.dense else net

    def input(self, strength=None):
        values = torch.from_numpy(self.values) * (self.strength if strength is None else strength)
        if self.kind in ("hold", "linear"):
            return ht.Stimulus(values, self.times * self.tau, self.kind)
        return {
            "constant": values[0],
            "wave": lambda t: values[0] * torch.cos(3 * t / self.tau),
            "pulse": lambda t: values[0] * (t < self.times[1] * self.tau),
        }[self.kind]

    def input_shape(self, t, piece):
        """The input at strength 1. `piece` is a time inside the present stretch between jumps."""
        if self.kind == "linear":
            return np.array([np.interp(t, self.times, column) for column in self.values.T]) * (
                piece > self.times[0]
            )
        if self.kind == "hold":
            return self.values[np.searchsorted(self.times, piece) - 1] * (piece > self.times[0])
        return (
            self.values[0] * {"constant": 1, "wave": np.cos(3 * t), "pulse": piece < self.times[1]}[self.kind]
        )

    def run(self, start=None, duration=None, **options):
        """The run, and the warnings that it gave."""
        options = {"input": self.input(), "record": "states"} | options
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = self.start if start is None else start
            run = ht.simulate(self.net(), start, (duration or self.duration) * self.tau, **options)
        return run, [str(warning.message) for warning in caught]

    def exact(self):
        """Solve the problem with SciPy.

        Returns the final r and its derivatives with respect to the start and to the input's strength, and
        then the largest norm that each of the three reaches on the way.
        """
        (_, phi, gain), weight, n = ACTIVATIONS[self.activation], self.weight, len(self.start)
        scale = max(np.abs(self.start).max(), self.strength) or 1.0

        def derivative(t, flat, piece):
            y, drive = flat.reshape(n, -1), self.input_shape(t, piece)
            change = np.column_stack(
                [weight @ phi(scale * y[:, 0]) / scale, weight * gain(scale * y[:, 0]) @ y[:, 1:]]
            )
            change[:, [0, -1]] += np.outer(drive, [self.strength / scale, 1])
            return (change - y).ravel()

        path = [np.column_stack([self.start / scale, np.eye(n), np.zeros(n)]).ravel()]
        for a, b in itertools.pairwise(self.breaks):
            path += [
                *solve_ivp(
                    derivative, (a, b), path[-1], "DOP853", args=[(a + b) / 2], rtol=1e-9, atol=1e-11
                ).y.T
            ]
        path = np.reshape(path, (-1, n, n + 2))
        parts = [scale * path[..., 0], path[..., 1:-1], path[..., -1]]
        return [part[-1] for part in parts], [
            np.linalg.norm(part.reshape(len(part), -1), axis=1).max() for part in parts
        ]

    def allowance(self, sizes):
        """How large a relative error of 1, made anywhere on the way, can grow. `sizes` come from `exact`."""
        return max(sizes[0], 1e-300) * max(1, sizes[1] / len(self.start) ** 0.5)


@st.composite
def problems(draw, kinds=("constant", "wave", "pulse", "hold", "linear"), longest=12.0):
    def pick(*options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    neurons, count, duration = pick(1, 2, 5, 12), pick(1, 2, 3), pick(0.3, 1.0, 4.0, longest) * pick(1, 0.937)
    mixing = rng.standard_normal((count, count)) / count**0.5
    mixing = pick(mixing, mixing - mixing.T, -mixing @ mixing.T) * pick(0.0, 0.5, 1.2, 3.0)
    problem = Problem(
        patterns=np.sign(rng.standard_normal((count, neurons))),
        mixing=mixing,
        dense=draw(st.booleans()),
        activation=pick("tanh", *ACTIVATIONS),
        tau=pick(0.01, 1.0, 30.0),
        dtype=pick(torch.float64, torch.float32),
        start=rng.standard_normal(neurons) * pick(0.0, 1e-9, 1e-4, 1.0),
        duration=duration,
        kind=pick(*kinds),
        strength=pick(0.0, 1e-6, 1.0),
        values=rng.standard_normal((6, neurons)),
        times=np.sort(rng.random(6)) * duration * pick(0.2, 1.2),
    )
    # Beyond a thousandfold growth, no solver can be told from another.
    growth = np.linalg.eigvals(problem.weight).real.max() - 1
    return replace(problem, duration=min(duration, 7 / growth)) if growth > 0 else problem
