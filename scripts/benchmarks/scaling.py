"""Time and memory as the work grows, and the command from start to exit."""

import resource
import subprocess
import sys
from typing import Any

import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, header, peak_megabytes, row

SIZES = {
    "N = 4000, P = 40, 30 networks, 0.5 s": (4000, 40, 30, 0.5),
    "10 × N": (40_000, 40, 30, 0.5),
    "10 × batch": (4000, 40, 300, 0.5),
    "10 × duration": (4000, 40, 30, 5.0),
    "N = 200,000, P = 100, one network, 0.5 s": (200_000, 100, 1, 0.5),
    "N = 10 million, P = 50, one network, 0.5 s": (10_000_000, 50, 1, 0.5),
}
LENGTHENED = {
    "Euler steps with noise": "noise",
    "A stimulus, by adaptive steps": "adaptive",
    "A stimulus, by Euler steps, with the gradient to its values": "gradient",
}


def warm_up(device: str) -> tuple[ht.HebbianNetwork, list[float]]:
    """Small, but enough work for the kernels to be loaded."""
    return ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 0.5), 4000, 0.05, seed=0, device=device), [
        1.0
    ] * 4000


def simulation(
    bench: Bench, neurons: int, patterns: int, batch: int, duration: float
) -> tuple[Timing, float, int]:
    def work(neurons: int) -> int:
        rule = ht.DeepHebbianRule(0, 1.5)
        net = ht.HebbianNetwork.random(
            rule, neurons, num_patterns=patterns, batch=batch, seed=0, device=bench.device
        )
        return ht.simulate(net, net.patterns[:, 0], duration, save_every=duration / 50).stats.evaluations

    ht.simulate(*warm_up(bench.device), 1.0)
    before = peak_megabytes()
    seconds, evaluations = bench.time(lambda: work(neurons), 1, warm=False)
    return Timing(seconds, megabytes=peak_megabytes()), before, evaluations


def lengthened(bench: Bench, steps: int, kind: str) -> Timing:
    """One network of 1,000 neurons, with a step or a row every τ/10, and 51 records."""
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 0.8), 1000, 0.02, seed=0, device=bench.device)
    options: dict[str, Any] = {} if kind == "adaptive" else {"method": "euler", "dt": 0.001}
    if kind == "noise":
        options |= {"noise": 0.1, "seed": 0}
    else:
        values = torch.randn(steps, 1000, device=bench.device, requires_grad=kind == "gradient")
        options["input"] = ht.Stimulus(values, 0.001)

    def work(duration: float) -> None:
        run = ht.simulate(net, net.patterns[0], duration, save_every=duration / 50, **options)
        if kind == "gradient":
            torch.autograd.grad(run.overlaps.square().sum(), values)

    work(2.0)
    before, repeats = (
        peak_megabytes(),
        50_000 // steps,
    )  # both sides then last equally long, and meet the same disturbances
    seconds = bench.time(lambda: [work(steps * 0.001) for _ in range(repeats)], 5, warm=False)[0] / repeats
    return Timing(seconds, note=f"+{peak_megabytes() - before:,.0f} MB")


def start_up(bench: Bench) -> list[Timing]:
    """The default job, the same without plots, and importing torch, in turns, since the machine's speed drifts."""
    job = ["-m", "hebbtorch", f"device={bench.device}"]
    programs = [job, [*job, "plots=false"], ["-c", "import torch"]]

    def seconds(words: list[str]) -> float:
        def work() -> None:
            subprocess.run([sys.executable, *words], cwd=bench.scratch, check=True, capture_output=True)

        return bench.time(work, 1, warm=False)[0]

    rounds = [list(map(seconds, programs)) for _ in range(8)][1:]  # the first may compile the kernels
    timings = [Timing(min(times)) for times in zip(*rounds, strict=True)]
    timings[0].note = f"{peak_megabytes(resource.RUSAGE_CHILDREN):,.0f} MB"
    return timings


def run(bench: Bench) -> None:
    header("Run", "Time", "Evaluations", "Memory added", "Whole process")
    for name, size in SIZES.items():
        timing, before, evaluations = bench.side(simulation, *size)
        row(name, timing, evaluations, f"{timing.megabytes - before:,.0f} MB", f"{timing.megabytes:,.0f} MB")
    print()
    header("N = 1000", "5,000 steps or rows", "50,000", "Ratio")
    for name, kind in LENGTHENED.items():
        short, long = (bench.side(lengthened, steps, kind) for steps in (5000, 50_000))
        row(name, short, long, f"{long.seconds / short.seconds:.1f}")
    print()
    header("Command", "Start to exit", "Times `import torch`")
    timings = bench.side(start_up)
    for name, timing in zip(
        ("hebbtorch", "hebbtorch plots=false", 'python -c "import torch"'), timings, strict=True
    ):
        row(f"`{name}`", timing, f"{timing.seconds / timings[-1].seconds:.2f}")
