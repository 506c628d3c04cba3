import math

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from tests.guard import guard
from tests.helpers import close, normal


@pytest.mark.parametrize("shape", [(40, 2, 7), (6, 2, 30)])
def test_components_are_those_of_the_covariance(shape):
    x = normal(*shape) * torch.arange(shape[-1]) + 3
    x[2, 1, 0] = torch.nan
    with guard():
        found = ht.principal_components(x, 3)
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(np.cov(x[:, 0].T)))
    close(found.variances[0], values[:3].copy(), 1e-9)
    close((found.axes[0] @ torch.from_numpy(vectors[:, :3].copy())).abs(), np.eye(3), 1e-8)
    close(found.projections[:, 0], (x[:, 0] - x[:, 0].mean(0)) @ found.axes[0].T, 1e-9)
    close(found.participation_ratio, [values.sum() ** 2 / (values**2).sum(), math.nan], 1e-9, nan=True)
    with pytest.raises(ValueError, match="k=8 is more than"):
        ht.principal_components(x, 8)


@pytest.mark.parametrize(("count", "segment"), [(200, None), (201, None), (300, 0.51), (300, 0.64)])
def test_the_power_spectrum_is_that_of_scipy(count, segment):
    x, times = normal(count + 1, 2, 3).cumsum(0), np.append(0.01 * np.arange(count), 0.01 * count - 0.004)
    with guard():
        frequencies, density = ht.power_spectrum(x, times, segment=segment)
    centred, length = x[:-1] - x[:-1].mean(0), round((segment or 0.01 * count) / 0.01)
    expected = scipy.signal.welch(centred.numpy(), 100, nperseg=length, detrend=False, axis=0)
    close(frequencies, expected[0], 1e-9)
    close(density, expected[1].mean(-1), 1e-9)


def test_a_spectrum_needs_even_times_and_a_segment_that_fits():
    with pytest.raises(ValueError, match="evenly spaced"):
        ht.power_spectrum(normal(5, 1), [0, 1, 3, 4, 5])
    with pytest.raises(ValueError, match="segment=9"):
        ht.power_spectrum(normal(5, 1), range(5), segment=9)


def test_turns_of_a_travelling_bump_in_closed_form():
    """Pattern μ peaks at 0.83 μ in the first lap, and leads for 0.83. The second member stops before pattern 3's peak."""
    t, patterns = torch.arange(0, 9, 0.05, dtype=torch.float64), torch.arange(6)
    places = torch.stack([t, t * 2.2 / t[-1]], -1)[..., None] / 0.83
    m = torch.exp(torch.cos(2 * math.pi * (places - patterns) / 6) - 1) * (-1) ** patterns
    with guard():
        peaks, dwells = ht.peak_times(m, t), ht.dwell_times(m, t)
    close(peaks[0], 0.83 * patterns.double(), 1e-3)
    close(dwells[0], [0.415, *[0.83] * 5], 1e-3)
    assert peaks[1].isnan().tolist() == dwells[1].isnan().tolist() == [False] * 3 + [True] * 3
    assert ht.peak_times(0 * m, t).isnan().all()
    m[40:] = torch.nan
    assert ht.dwell_times(m, t)[0].isnan().tolist() == [False] * 2 + [True] * 4
