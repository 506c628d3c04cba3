"""The recurrent layer beside torch's, forward and backward."""

import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header


def layers(bench: Bench, units: int, patterns: int) -> list[Timing]:
    """Ours and torch's in turns, since a pass takes milliseconds and the machine's speed drifts."""
    torch.manual_seed(0)
    sides = [ht.nn.HebbianRNN(16, units, patterns).to(bench.device), torch.nn.RNN(16, units).to(bench.device)]
    sides[0].network.patterns.data *= 0.99  # no longer ±1, as after any step of training
    x = torch.randn(100, 32, 16, device=bench.device)

    def seconds(rnn: torch.nn.Module) -> float:
        return bench.time(lambda: rnn(x)[0].square().mean().backward(), 1, patience=0.2)[0]

    rounds = [list(map(seconds, sides)) for _ in range(10 if units < 1000 else 2)]
    return [Timing(min(times)) for times in zip(*rounds, strict=True)]


def run(bench: Bench) -> None:
    header()
    for units, patterns in ((64, 8), (64, 48), (2048, 32)):
        ours, theirs = bench.side(layers, units, patterns)
        compare(f"{units:,} units, {patterns} patterns, batch 32, 100 steps", ours, "`nn.RNN`", theirs)
