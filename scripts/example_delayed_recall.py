"""Train HebbianRNN and nn.RNN, with as many parameters, to name a symbol seen 30 noisy steps ago.

Both get the same data, steps and three learning rates. Seed 0 picks the rate, and three other seeds are reported.
"""

import torch
from torch import nn

import hebbtorch as ht

SYMBOLS, DELAY, STEPS, BATCH = 8, 30, 300, 64
RATES = (1e-3, 3e-3, 1e-2)
LAYERS = {
    "HebbianRNN": lambda: ht.nn.HebbianRNN(SYMBOLS, 128, num_patterns=16),
    "nn.RNN": lambda: nn.RNN(SYMBOLS, 56),
}


def trials(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    symbols = torch.randint(SYMBOLS, (count,))
    x = 0.1 * torch.randn(DELAY + 1, count, SYMBOLS)
    x[0] += nn.functional.one_hot(symbols, SYMBOLS)
    return x, symbols


def train(name: str, rate: float, seed: int) -> tuple[float, int]:
    """The accuracy on fresh trials, and the number of parameters."""
    torch.manual_seed(seed)
    layer = LAYERS[name]()
    readout = nn.Linear(layer.hidden_size, SYMBOLS)
    parameters = [*layer.parameters(), *readout.parameters()]
    optimizer = torch.optim.Adam(parameters, rate)
    torch.manual_seed(1000 + seed)
    for _ in range(STEPS):
        x, symbols = trials(BATCH)
        loss = nn.functional.cross_entropy(readout(layer(x)[0][-1]), symbols)
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
    with torch.no_grad():
        x, symbols = trials(2000)
        accuracy = (readout(layer(x)[0][-1]).argmax(-1) == symbols).float().mean().item()
    return accuracy, sum(parameter.numel() for parameter in parameters)


if __name__ == "__main__":
    for name in LAYERS:
        rate = max(RATES, key=lambda rate: train(name, rate, seed=0)[0])
        results = [train(name, rate, seed) for seed in (1, 2, 3)]
        accuracies = ", ".join(f"{accuracy:.1%}" for accuracy, _ in results)
        print(
            f"{name}: {results[0][1]} parameters, learning rate {rate:g}, accuracy {accuracies}", flush=True
        )
