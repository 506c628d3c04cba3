"""Set our Lyapunov exponents beside published ones: python scripts/check_chaos.py [--neurons 4096]

The repository davidclark1/rnn-lyapunov reports these for Gaussian J of variance g²/N, with τ = 1 and N = 4096.
"""

import argparse

import torch

import hebbtorch as ht

PUBLISHED = {3: (0.2311, 0.0609), 5: (0.4277, 0.0801)}  # g: largest exponent, Kaplan–Yorke dimension over N

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--neurons", type=int, default=4096)
    neurons = parser.parse_args().neurons
    torch.manual_seed(0)
    for g, (exponent, dimension) in PUBLISHED.items():
        net = ht.DenseNetwork(g * torch.randn(neurons, neurons) / neurons**0.5, tau=1)
        top = ht.lyapunov_spectrum(net, torch.randn(neurons), 400, transient=50, k=1, dt=0.25, seed=0)
        k = round(1.12 * dimension * neurons)
        many = ht.lyapunov_spectrum(net, top.final, 60, transient=30, k=k, dt=0.25, seed=0)
        print(
            f"g = {g}: largest exponent {top.exponents[0]:.4f} ± {top.standard_error[0]:.4f} (published {exponent}), "
            f"dimension {many.kaplan_yorke_dimension / neurons:.4f} N (published {dimension} N)",
            flush=True,
        )
    for alpha in (0.01, 0.1, 0.5, 1):
        net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), 2000, alpha, batch=3, seed=0, tau=1)
        top = ht.lyapunov_spectrum(net, net.patterns[:, 0], 400, transient=200, k=1, dt=0.4, seed=0)
        pairs = zip(top.exponents.flatten(), top.standard_error.flatten(), strict=True)
        print(
            f"Hebbian, N = 2000, α = {alpha}: τλ =",
            *(f"{value:.3f} ± {error:.3f} " for value, error in pairs),
            flush=True,
        )
