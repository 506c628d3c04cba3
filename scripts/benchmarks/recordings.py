"""The test for leads, with its scan, beside a NumPy loop on white noise. Both should find about the same chance level."""

import numpy as np
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes, row


def recording(samples: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((samples, 200))


def ours(bench: Bench, samples: int) -> Timing:
    x = torch.from_numpy(recording(samples)).to(bench.device)
    ht.lagged_spectrum(x[:1000], "auto", surrogates=19)
    seconds, found = bench.time(lambda: ht.lagged_spectrum(x, "auto", seed=0), 1, warm=False)
    return Timing(
        seconds,
        note=f"{len(found.scan.lags)} lags, bar {found.scan.bars[0]:.3f}, {peak_megabytes():,.0f} MB in all",
    )


def numpy_loop(bench: Bench) -> Timing:
    """The test alone. It too forms each block's correlations once, and takes norms from the symmetric AᵀA."""
    x, signs = recording(10_000), np.random.default_rng(1).choice([-1.0, 1.0], (200, 20))
    blocks, lags = x.reshape(20, 500, 200), sorted({round(2 ** (k / 2)) for k in range(16)})

    def norms(lag: int) -> np.ndarray:
        c = blocks[:, lag:].mT @ blocks[:, :-lag] / len(x)
        sums = np.tensordot(signs, (c - c.mT) / 2, 1)
        return np.sqrt(np.linalg.eigvalsh(sums.mT @ sums)[:, -1])

    seconds, null = bench.time(lambda: np.stack([norms(lag) for lag in lags], 1), 1, warm=False)
    largest = np.quantile(((null - null.mean(0)) / null.std(0)).max(1), 0.95)
    return Timing(seconds, note=f"{len(lags)} lags, bar {null[:, 0].mean() + largest * null[:, 0].std():.3f}")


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
