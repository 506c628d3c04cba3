"""Time and memory as the work grows, and the command from start to exit."""

import resource
import subprocess
import sys

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, header, peak_megabytes, row

SIZES = {
    "N = 4000, P = 40, 30 networks, 0.5 s": (4000, 40, 30, 0.5),
    "10 × N": (40_000, 40, 30, 0.5),
    "10 × batch": (4000, 40, 300, 0.5),
    "10 × duration": (4000, 40, 30, 5.0),
    "N = 200,000, P = 100, one network, 0.5 s": (200_000, 100, 1, 0.5),
}


def simulation(
    bench: Bench, neurons: int, patterns: int, batch: int, duration: float
) -> tuple[Timing, float, int]:
    def work(neurons: int) -> int:
        rule = ht.DeepHebbianRule(0, 1.5)
        net = ht.HebbianNetwork.random(
            rule, neurons, num_patterns=patterns, batch=batch, seed=0, device=bench.device
        )
        return ht.simulate(net, net.patterns[:, 0], duration, save_every=duration / 50).stats.evaluations

    work(patterns * 3)
    before = peak_megabytes()
    seconds, evaluations = bench.time(lambda: work(neurons), 1, warm=False)
    return Timing(seconds, megabytes=peak_megabytes()), before, evaluations


def command(bench: Bench, *overrides: str) -> Timing:
    words = [sys.executable, "-m", "hebbtorch", *overrides, f"device={bench.device}"]
    seconds = bench.time(
        lambda: subprocess.run(words, cwd=bench.scratch, check=True, capture_output=True), 2
    )[0]
    return Timing(seconds, megabytes=peak_megabytes(resource.RUSAGE_CHILDREN))


def run(bench: Bench) -> None:
    header("Run", "Time", "Evaluations", "Memory added", "Whole process")
    for name, size in SIZES.items():
        timing, before, evaluations = bench.side(simulation, *size)
        row(name, timing, evaluations, f"{timing.megabytes - before:,.0f} MB", f"{timing.megabytes:,.0f} MB")
    for overrides in ((), ("plots=false",)):
        timing = bench.side(command, *overrides)
        row(
            f"`{' '.join(['hebbtorch', *overrides])}`, from start to exit",
            timing,
            "",
            "",
            f"{timing.megabytes:,.0f} MB",
        )
