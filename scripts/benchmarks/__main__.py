"""Time hebbtorch beside its peers, and print the tables of docs/performance.md."""

import argparse
import importlib
import os
import tempfile

from scripts.benchmarks.harness import Bench

GROUPS = [
    "time_loop",
    "simulation",
    "cells",
    "sparse",
    "background",
    "deferred",
    "spectra",
    "mean_field",
    "lyapunov",
    "scaling",
    "sweeps",
    "training",
    "recordings",
    "reading",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "groups", nargs="*", metavar="group", help=f"any of {', '.join(GROUPS)}; all by default"
    )
    parser.add_argument("--device", default="cpu", help="where torch runs; NumPy peers stay on the CPU")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}; choose from {', '.join(GROUPS)}")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(options.device, options.threads, scratch)
        for group in options.groups or GROUPS:
            print(f"\n### {group}\n", flush=True)
            importlib.import_module(f"scripts.benchmarks.{group}").run(bench)
