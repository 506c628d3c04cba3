"""The level and the power of the test for leads: python scripts/check_rotation_test.py [--sets 200]"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.stats import spearmanr

import hebbtorch as ht

KINDS = (
    *("white", "AR(1)", "varied AR(1)", "mixed AR(1)", "fast factors", "slow factors"),
    *("shared volatility", "shared bursts", "random walks", "standing wave", "Poisson spike times"),
)
WAVES = ("planted rotation", "period 8", "period 100")


def autoregressive(rng: np.random.Generator, samples: int, coefficients: np.ndarray) -> np.ndarray:
    return np.stack(
        [lfilter([1], [1, -a], rng.standard_normal(samples + 200))[200:] for a in coefficients], -1
    )


def without_rotation(kind: str, seed: int, samples: int = 400, channels: int = 30) -> np.ndarray:
    rng = np.random.default_rng([KINDS.index(kind), seed])
    if kind == KINDS[-1]:
        return _binned_spikes(rng, channels)
    if kind in KINDS[6:]:
        return _with_shared_structure(kind, rng, rng.standard_normal((samples, channels)))
    if kind in ("varied AR(1)", "mixed AR(1)"):
        x = autoregressive(rng, samples, rng.uniform(0, 0.9, channels))
        return x @ rng.standard_normal((channels, channels)) if kind == "mixed AR(1)" else x
    x = autoregressive(rng, samples, np.full(channels, 0 if kind == "white" else 0.6))
    if kind.endswith("factors"):
        factors = autoregressive(rng, samples, np.full(3, 0 if kind == "fast factors" else 0.95))
        x += factors / factors.std(0) @ rng.standard_normal((3, channels))
    return x


def _binned_spikes(rng: np.random.Generator, units: int, seconds: float = 20.0) -> np.ndarray:
    """Of independent units that fire 0.5 to 10 times a second, through a file and in the bins that the reader chooses."""
    owners = np.arange(units).repeat(
        1 + rng.poisson(seconds * np.exp(rng.uniform(np.log(0.5), np.log(10), units)))
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = np.c_[owners, rng.uniform(0, seconds, len(owners))]
        np.savetxt(path := Path(folder, "spikes.csv"), rows, "%.5f", ",", header="unit,time_s", comments="")
        return ht.read_series(path).values.numpy()


def _with_shared_structure(kind: str, rng: np.random.Generator, noise: np.ndarray) -> np.ndarray:
    samples, channels = noise.shape
    if kind == "shared volatility":
        return noise * np.exp(0.25 * autoregressive(rng, samples, np.array([0.95])))
    if kind == "shared bursts":  # counts whose rates jump together, and then decay
        return rng.poisson(
            0.5 + 5 * lfilter([1], [1, -0.7], rng.random(samples) < 0.03)[:, None], noise.shape
        )
    if kind == "random walks":
        return noise.cumsum(0)
    return (
        np.cos(2 * np.pi * np.arange(samples) / 12 + rng.uniform(0, 7))[:, None]
        * rng.standard_normal(channels)
        + noise / 2
    )


def with_rotation(seed: int, samples: int = 1000, channels: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """AR(1) channels plus a noisy damped rotation of period 8 and standard deviation 0.3, and its phases."""
    rng = np.random.default_rng([6, seed])
    kicks = rng.standard_normal(samples + 200) + 1j * rng.standard_normal(samples + 200)
    course = lfilter([1], [1, -0.9 * np.exp(2j * np.pi / 8)], kicks)[200:]
    phases = np.exp(2j * np.pi * np.arange(channels) / channels)
    wave = (course[:, None] * phases).real
    return autoregressive(rng, samples, np.full(channels, 0.6)) + 0.3 * wave / wave.std(), phases


def with_wave(
    seed: int, period: float, span: float, samples: int = 1000, channels: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """A periodic wave of amplitude 1 whose phases span so many degrees, under noise of 0.3."""
    rng, phases = np.random.default_rng([11, seed]), np.exp(-1j * np.radians(np.linspace(0, span, channels)))
    course = np.exp(1j * (2 * np.pi * np.arange(samples) / period + rng.uniform(0, 7)))
    return (course[:, None] * phases).real + 0.3 * rng.standard_normal((samples, channels)), phases


def poisson_sequence(seed: int, samples: int = 5000, neurons: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Counts of neurons that fire in turn over 50 samples, every 50 to 100 samples, and the time of each."""
    rng = np.random.default_rng([12, seed])
    turns, onsets = (
        rng.permutation(np.linspace(0, 50, neurons)),
        rng.integers(50, 101, samples // 50).cumsum(),
    )
    rates = sum(np.exp(-((np.arange(samples)[:, None] - onset - turns) ** 2) / 8) for onset in onsets)
    return rng.poisson(0.05 + rates), turns


def false_alarms(kind: str, sets: int, surrogates: int = 199) -> int:
    with warnings.catch_warnings(action="ignore"):  # slow factors and random walks drift
        tests = (
            ht.lagged_spectrum(without_rotation(kind, seed), "auto", surrogates=surrogates, seed=seed)
            for seed in range(sets)
        )
        return sum(found.p_value <= 0.05 for found in tests)


def recovery(wave: str, seed: int) -> tuple[float, float]:
    """The period's relative error and the worst lead's error in degrees; infinite if the wave was not found."""
    period = 100 if wave == "period 100" else 8
    x, phases = (
        with_rotation(seed) if wave == WAVES[0] else with_wave(seed, period, 143 if period == 100 else 342)
    )
    found = ht.lagged_spectrum(x, "auto", seed=seed)
    if not len(found.outliers):
        return np.inf, np.inf
    errors = found.modes[0].numpy() * phases.conj()
    return abs(found.periods[0].item() / period - 1), np.abs(np.angle(errors / errors.mean(), deg=True)).max()


def order_correlation(seed: int) -> float:
    counts, turns = poisson_sequence(seed)
    found = ht.lagged_spectrum(counts, "auto", seed=seed)
    return spearmanr(-found.modes[0].angle(), turns).statistic if len(found.modes) else 0.0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    sets, passed = parser.parse_args().sets, []
    for wave in WAVES:
        periods, leads = np.array([recovery(wave, seed) for seed in range(30)]).T
        good = periods < 0.15
        passed.append(good.sum() >= 27 and (wave == WAVES[0] or leads[good].max() < 5))
        print(
            f"{wave}: {good.sum()} of 30, periods within {periods[good].max():.1%}, leads within {leads[good].max():.1f}°"
        )
    correlations = list(map(order_correlation, range(30)))
    passed.append(min(correlations) >= 0.9)
    print(f"Poisson sequence: rank correlation at least {min(correlations):.3f} in 30 sets", flush=True)
    for kind in KINDS:
        rate = false_alarms(kind, sets) / sets
        passed.append(rate <= 0.09)
        print(f"{kind}: {rate:.1%} false alarms in {sets} sets", flush=True)
    sys.exit(not all(passed))
