"""The recurrent layer beside torch's, forward and backward."""

import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header


def layer(bench: Bench, hebbian: bool) -> Timing:
    torch.manual_seed(0)
    rnn = (ht.nn.HebbianRNN(16, 2048, 32) if hebbian else torch.nn.RNN(16, 2048)).to(bench.device)
    x = torch.randn(100, 32, 16, device=bench.device)
    return Timing(bench.time(lambda: rnn(x)[0].square().mean().backward(), 5)[0])


def run(bench: Bench) -> None:
    header()
    compare(
        "2,048 units, 32 patterns, batch 32, 100 steps",
        bench.side(layer, True),
        "`nn.RNN`",
        bench.side(layer, False),
    )
