"""What a slow variable costs: the default recall with each cell, and the spectra of a large network."""

import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current, Depressing, Filtered, Rate
from scripts.benchmarks.harness import Bench, header, peak_megabytes, row

RULE = ht.DeepHebbianRule(0, 1.5)
CELLS = {
    "`Current()`": Current,
    "`Adapting(Current(), 0.5, 5)`": lambda: Adapting(Current(), 0.5, 5),
    "`Adapting(Rate(), 0.5, 5)`": lambda: Adapting(Rate(), 0.5, 5),
    "`Filtered(Current(), 1)`": lambda: Filtered(Current(), 1),
    "`Depressing(Current(), 0.1, 5)`": lambda: Depressing(Current(), 0.1, 5),
}


def recall(bench: Bench, name: str) -> float:
    net = ht.HebbianNetwork.random(
        RULE, 4000, 0.01, batch=30, seed=0, cell=CELLS[name](), device=bench.device
    )
    return bench.time(lambda: ht.simulate(net, net.cell.cue(net.patterns[:, 0]), 1.5))[0]


def large(bench: Bench, name: str) -> list[str]:
    """At the state 20τ after the cue. The exponent takes 400 RK4 steps."""
    options = {"num_patterns": 50, "seed": 0, "tau": 1, "cell": CELLS[name](), "device": bench.device}
    net = ht.HebbianNetwork.random(RULE, 100_000, **options)
    state = ht.simulate(net, net.cell.cue(net.patterns[0]), 20).final

    def exponent() -> torch.Tensor:
        return ht.lyapunov_spectrum(net, state, 30, transient=10, k=1, dt=0.1, seed=0).exponents

    times = [
        bench.time(work, 1, warm=False)[0] for work in (lambda: ht.eigenvalues(net, state, k=10), exponent)
    ]
    return [*(f"{seconds:.2g} s" for seconds in times), f"{peak_megabytes():,.0f} MB"]


def run(bench: Bench) -> None:
    header("Cell", "Default recall", "Ten rightmost eigenvalues", "Top exponent", "Whole process")
    for name in CELLS:
        row(name, f"{bench.side(recall, name):.2g} s", *bench.side(large, name))
