"""What a sweep spends outside the computation, and whether it grows."""

import json
import subprocess
import sys
import time

from scripts.benchmarks.harness import Bench, header, row

# The command, in a process that reports its peak memory after each job.
PROBE = """
from hebbtorch.app import job, main
from scripts.benchmarks.harness import peak_megabytes
announce = job.Job._announce
job.Job._announce = lambda *args: (announce(*args), print("peak", peak_megabytes()))
main.main()
"""


def run(bench: Bench) -> None:
    folder = bench.scratch / "sweep"
    small = [
        "network.neurons=400",
        "network.batch=2",
        "task.duration=0.1",
        "plots=false",
        f"device={bench.device}",
    ]
    words = [sys.executable, "-c", PROBE, "-m", f"hydra.sweep.dir='{folder}'", "seed=range(100)", *small]
    began = time.perf_counter()
    printed = subprocess.run(words, check=True, capture_output=True, text=True).stdout
    total = time.perf_counter() - began
    computing = sum(json.loads(path.read_text())["seconds"] for path in folder.glob("*/summary.json"))
    peaks = [float(line.split()[1]) for line in printed.splitlines() if line.startswith("peak ")]
    header("Sweep", "Whole command", "Outside the computation", "Peak after 10, 50 and 100 jobs")
    memory = ", ".join(f"{peaks[count - 1]:.0f}" for count in (10, 50, 100)) + " MB"
    row(
        "100 small jobs, no plots",
        f"{total:.1f} s",
        f"{(total - computing) / 100:.2f} s a job",
        memory,
    )
