"""Train nn.RNN as a two-bit flip-flop, then find its memories with hebbtorch.

With no input, nn.RNN is h ← tanh(W h + b). In the currents r = W h + b that is r ← W tanh(r) + b, which is
exactly an Euler step of dt = τ of DenseNetwork(W) with input b. So the two share their fixed points and the
eigenvalues λ of W Φ′(r). They differ in stability: the map needs |λ| < 1, and the flow Re λ < 1.
"""

import torch
from torch import nn

import hebbtorch as ht

BITS, UNITS = 2, 32


def trials(count: int, length: int = 40) -> tuple[torch.Tensor, torch.Tensor]:
    """Rare pulses of ±1 on each channel, and the sign of the latest one."""
    pulses = torch.randn(length, count, BITS).sign() * (torch.rand(length, count, BITS) < 0.08)
    pulses[0] = torch.randn(count, BITS).sign()
    latest = ((pulses != 0) * torch.arange(length)[:, None, None]).cummax(0).values
    return pulses, pulses.gather(0, latest)


if __name__ == "__main__":
    torch.manual_seed(0)
    rnn, readout = nn.RNN(BITS, UNITS), nn.Linear(UNITS, BITS)
    optimizer = torch.optim.Adam([*rnn.parameters(), *readout.parameters()], 1e-2)
    for _ in range(400):
        x, target = trials(64)
        loss = nn.functional.mse_loss(readout(rnn(x)[0]), target)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    print(f"final loss {loss.item():.4f}")

    torch.set_grad_enabled(False)
    net = ht.DenseNetwork(rnn.weight_hh_l0.double(), tau=1)
    bias = rnn.bias_hh_l0 + rnn.bias_ih_l0
    visited = rnn(trials(400)[0])[0][-1] @ rnn.weight_hh_l0.T + bias
    points = ht.find_fixed_points(net, visited.lerp(visited.roll(1, 0), torch.rand(400, 1)), input=bias)
    states = points.states[points.distinct]
    radius = ht.eigenvalues(net, states).abs().amax(-1)
    for state, largest in sorted(zip(states, radius, strict=True), key=lambda pair: pair[1]):
        output = ", ".join(f"{bit:+.2f}" for bit in readout(state.tanh().float()))
        print(f"output ({output})  max |λ| = {largest:.3f}  {'stable' if largest < 1 else 'unstable'}")

    memories = states[radius < 1]
    found = ht.lyapunov_spectrum(net, memories, 300, k=1, method="map", input=bias, seed=0)
    print("largest exponent for each step:", *(f"{value:.3f}" for value in found.exponents[:, 0]))
    print("ln max |λ| at the same points: ", *(f"{value:.3f}" for value in radius[radius < 1].log()))
