"""The level and the power of the test for rotation: python scripts/check_rotation_test.py [--sets 200]"""

import argparse
import sys
import warnings

import numpy as np
from scipy.signal import lfilter

import hebbtorch as ht

KINDS = ("white", "AR(1)", "varied AR(1)", "mixed AR(1)", "fast factors", "slow factors")


def autoregressive(rng: np.random.Generator, samples: int, coefficients: np.ndarray) -> np.ndarray:
    return np.stack(
        [lfilter([1], [1, -a], rng.standard_normal(samples + 200))[200:] for a in coefficients], -1
    )


def without_rotation(kind: str, seed: int, samples: int = 400, channels: int = 30) -> np.ndarray:
    rng = np.random.default_rng([KINDS.index(kind), seed])
    if kind in ("varied AR(1)", "mixed AR(1)"):
        x = autoregressive(rng, samples, rng.uniform(0, 0.9, channels))
        return x @ rng.standard_normal((channels, channels)) if kind == "mixed AR(1)" else x
    x = autoregressive(rng, samples, np.full(channels, 0 if kind == "white" else 0.6))
    if kind.endswith("factors"):
        factors = autoregressive(rng, samples, np.full(3, 0 if kind == "fast factors" else 0.95))
        x += factors / factors.std(0) @ rng.standard_normal((3, channels))
    return x


def with_rotation(seed: int, samples: int = 1000, channels: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """AR(1) channels plus a noisy damped rotation of period 8 and standard deviation 0.3, and its phases."""
    rng = np.random.default_rng([len(KINDS), seed])
    kicks = rng.standard_normal(samples + 200) + 1j * rng.standard_normal(samples + 200)
    course = lfilter([1], [1, -0.9 * np.exp(2j * np.pi / 8)], kicks)[200:]
    phases = np.exp(2j * np.pi * np.arange(channels) / channels)
    wave = (course[:, None] * phases).real
    return autoregressive(rng, samples, np.full(channels, 0.6)) + 0.3 * wave / wave.std(), phases


def false_alarms(kind: str, sets: int, surrogates: int = 199) -> int:
    with warnings.catch_warnings(action="ignore"):  # slow factors can look like drift
        tests = (
            ht.lagged_spectrum(without_rotation(kind, seed), surrogates=surrogates, seed=seed)
            for seed in range(sets)
        )
        return sum(found.p_value <= 0.05 for found in tests)


def is_recovered(seed: int) -> bool:
    """Found, with its period within 15% and its channels in order."""
    x, phases = with_rotation(seed)
    found = ht.lagged_spectrum(x, seed=seed)
    if not len(found.outliers):
        return False
    order = abs((found.modes[0].sgn().numpy() * phases.conj()).mean())
    return bool(abs(found.periods[0] / 8 - 1) < 0.15 and order > 0.7)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    sets, rates = parser.parse_args().sets, []
    for kind in KINDS:
        rates.append(false_alarms(kind, sets) / sets)
        print(f"{kind}: {rates[-1]:.1%} false alarms in {sets} sets", flush=True)
    recovered = sum(map(is_recovered, range(30)))
    print(f"planted rotation: recovered in {recovered} of 30 draws")
    sys.exit(max(rates) > 0.09 or recovered < 27)
