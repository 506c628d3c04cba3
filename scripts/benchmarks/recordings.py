"""The test for rotation beside a plain NumPy loop, on white noise. Both should find about the same threshold."""

import numpy as np
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes, row


def recording(samples: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((samples, 200))


def ours(bench: Bench, samples: int) -> Timing:
    x = torch.from_numpy(recording(samples)).to(bench.device)
    ht.lagged_spectrum(x[:1000], surrogates=19)
    seconds, found = bench.time(lambda: ht.lagged_spectrum(x, seed=0), 1, warm=False)
    return Timing(seconds, note=f"threshold {found.threshold:.3f}, {peak_megabytes():,.0f} MB in all")


def numpy_loop(bench: Bench, count: int = 40) -> Timing:
    """It too finds the nearest orthonormal matrix from the Gram matrix, which is far cheaper than by SVD."""
    x, rng = recording(10_000), np.random.default_rng(1)
    u, s, _ = np.linalg.svd((x - x.mean(0)) / x.std(0), full_matrices=False)
    components = np.ascontiguousarray(u.T)

    def surrogate() -> float:
        shifted = np.stack([np.roll(each, rng.integers(len(x))) for each in components])
        power, axes = np.linalg.eigh(shifted @ shifted.T)
        y = (s[:, None] * (axes / np.sqrt(power)) @ axes.T) @ shifted
        return np.linalg.eigvals(y[:, 1:] @ y[:, :-1].T / len(x)).imag.max()

    seconds, null = bench.time(lambda: [surrogate() for _ in range(count)], 1)
    return Timing(
        seconds * 199 / count, note=f"threshold {np.quantile(null, 0.95):.3f}, {count} surrogates, scaled"
    )


def run(bench: Bench) -> None:
    header()
    base = bench.side(ours, 10_000)
    compare("10,000 × 200, 199 surrogates", base, "NumPy loop", bench.side(numpy_loop))
    longer = bench.side(ours, 100_000)
    row(
        "100,000 × 200",
        longer,
        "the row above",
        f"{base.seconds:.3g} s",
        f"1/{longer.seconds / base.seconds:.1f}",
    )
