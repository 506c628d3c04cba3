"""A plain table of numbers, like MNIST's, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes, row


def read(bench: Bench, rows: int, kind: str, by_pandas: bool) -> Timing:
    rng = np.random.default_rng(0)
    table = rng.integers(0, 256, (500, 785)) if kind == "%d" else rng.normal(size=(500, 785))
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "table.csv"), table, kind, ",")
        path.write_bytes(path.read_bytes() * (rows // 500))
        seconds, _ = bench.time(
            lambda: pd.read_csv(path, header=None) if by_pandas else ht.read_patterns(path), 3
        )
    return Timing(seconds, note=f"{peak_megabytes():,.0f} MB in all")


def run(bench: Bench) -> None:
    header()
    whole = bench.side(read, 5000, "%d", False)
    compare("5,000 × 785 whole numbers", whole, "pandas", bench.side(read, 5000, "%d", True))
    compare(
        "5,000 × 785 decimals",
        bench.side(read, 5000, "%.6f", False),
        "pandas",
        bench.side(read, 5000, "%.6f", True),
    )
    longer = bench.side(read, 50_000, "%d", False)
    row(
        "50,000 × 785 whole numbers",
        longer,
        "the first row",
        f"{whole.seconds:.3g} s",
        f"1/{longer.seconds / whole.seconds:.1f}",
    )
