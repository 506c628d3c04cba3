"""Small networks, and references that share no code with the library."""

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator

import hebbtorch as ht


def network(neurons=120, patterns=8, *, c=0.2, gamma=1.5, depth=1, seed=0, dtype=torch.float64, **options):
    rule = ht.DeepHebbianRule(c, gamma, depth)
    return ht.HebbianNetwork.random(rule, neurons, num_patterns=patterns, seed=seed, dtype=dtype, **options)


def dense(weight, dtype=torch.float64, **options):
    return ht.DenseNetwork(torch.tensor(weight, dtype=dtype), **{"tau": 1.0} | options)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def scipy_states(coupling, initial, times, tau=0.01, drive=lambda t: 0):
    weight = coupling if isinstance(coupling, LinearOperator) else np.asarray(coupling, float)
    times = np.asarray(times, float)

    def slope(t, r):
        return (weight @ np.tanh(r) - r + drive(t)) / tau

    start = np.asarray(initial, float)
    return torch.from_numpy(
        solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-12).y.T
    )


def close(actual, expected, tolerance=1e-10, *, nan=False):
    """NaN equals NaN only where the test has written it out, or says so. Two computations that both fail do not agree."""
    nan = nan or isinstance(expected, list | float)
    actual = torch.as_tensor(actual).detach().cpu()
    expected = torch.as_tensor(expected, dtype=actual.dtype).detach().cpu()
    expected = expected.expand_as(actual) if expected.ndim == 0 else expected
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance, equal_nan=nan)


def same_set(actual, expected, tolerance):
    gaps = np.abs(np.asarray(actual)[:, None] - np.asarray(expected))
    assert gaps.shape[0] == gaps.shape[1]
    assert max(gaps.min(0).max(), gaps.min(1).max()) < tolerance
