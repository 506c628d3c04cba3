"""Eigenvalues and the large-N theory beside dense NumPy."""

import numpy as np
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header

RULE = ht.DeepHebbianRule(0.5, 1, 2)
EDGE = 3.2339255099  # at α = 0.5, from an independent solver


def eigenvalues(bench: Bench, neurons: int, alpha: float, dense: bool) -> Timing:
    """Both sides in float64. The error is that of Σλ² against trace J²."""
    device = "cpu" if dense else bench.device
    net = ht.HebbianNetwork.random(RULE, neurons, alpha, seed=0, dtype=torch.float64, device=device)
    weight = net.coupling().cpu().numpy()
    np.linalg.eigvals(weight[:200, :200])
    seconds, values = (
        bench.time(lambda: np.linalg.eigvals(weight), 1, warm=False)
        if dense
        else bench.time(lambda: ht.eigenvalues(net).cpu().numpy(), 10)
    )
    return Timing(seconds, abs((values**2).sum() / (weight * weight.T).sum() - 1))


def theory(bench: Bench, quantity: str) -> Timing:
    if quantity == "edge":
        seconds, edge = bench.time(lambda: ht.SpectralLaw(RULE, 0.5).right_edge(), patience=2)
        return Timing(seconds, abs(edge.item() - EDGE))
    if quantity == "boundary":
        seconds, boundary = bench.time(lambda: ht.SpectralLaw(RULE, 0.5).boundary())
        return Timing(
            seconds, abs(boundary.outer[0].real.max().item() - EDGE), f"{len(boundary.voids)} voids"
        )
    x, y = np.linspace(-1.2, 2.2, 200), np.linspace(-1.7, 1.7, 200)
    seconds, density = bench.time(
        lambda: ht.SpectralLaw(RULE, 0.5, ht.GaussianCurrents(1)).density(x + 1j * y[:, None]), 2
    )
    return Timing(
        seconds, abs(density.sum().item() * (x[1] - x[0]) * (y[1] - y[0]) - 0.5), "of the summed mass"
    )


def run(bench: Bench) -> None:
    header()
    for alpha in (0.1, 0.01):
        ours, theirs = (bench.side(eigenvalues, 4000, alpha, dense) for dense in (False, True))
        compare(f"Eigenvalues, N = 4000, α = {alpha}", ours, "NumPy `eigvals`", theirs)
    unit = bench.side(eigenvalues, 2000, 0.5, True)
    for work, quantity in (
        ("Right edge", "edge"),
        ("Boundary", "boundary"),
        ("200 × 200 density", "map"),
    ):
        compare(f"Theory: {work.lower()}", bench.side(theory, quantity), "one `eigvals`, N = 2000", unit)
