"""The recurrent layer beside torch's, forward and backward."""

import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header


def layer(bench: Bench, hebbian: bool, units: int, patterns: int) -> Timing:
    """The patterns are no longer ±1, as after any step of training."""
    torch.manual_seed(0)
    rnn = (ht.nn.HebbianRNN(16, units, patterns) if hebbian else torch.nn.RNN(16, units)).to(bench.device)
    for parameter in rnn.parameters():
        parameter.data *= 0.99
    x = torch.randn(100, 32, 16, device=bench.device)
    return Timing(bench.time(lambda: rnn(x)[0].square().mean().backward(), 5, patience=3)[0])


def run(bench: Bench) -> None:
    header()
    for units, patterns in ((64, 8), (64, 48), (2048, 32)):
        ours, theirs = (bench.side(layer, hebbian, units, patterns) for hebbian in (True, False))
        compare(f"{units:,} units, {patterns} patterns, batch 32, 100 steps", ours, "`nn.RNN`", theirs)
