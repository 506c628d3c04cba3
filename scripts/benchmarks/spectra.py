"""Eigenvalues and the large-N theory beside dense NumPy."""

import numpy as np
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header

RULE = ht.DeepHebbianRule(0.5, 1, 2)
EDGE = 3.2339255099  # at α = 0.5, from an independent solver
GROUPS = ht.Populations(
    {"E": 0.8, "I": 0.2},
    mean=[[3, -20], [4, -8]],
    disorder=[[0.3, 1], [0.6, 0.5]],
    receives=[1, 0],
    sends=[1, 0],
)
GROUPS_EDGE, GROUPS_OUTLIER = 1.349780261639216, 0.4 + 2.966479394838j  # likewise
PUBLISHED_OVERLAPS = (0.959, 0.911, 0.771)  # at 1τ, 4τ and 10τ, from davidclark1/TransientDyanmicsAssocMem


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
    if quantity == "populations":

        def extremes() -> tuple[torch.Tensor, torch.Tensor]:
            law = ht.SpectralLaw(ht.LagRule({1: 1.5}), 0.2, populations=GROUPS)
            return law.right_edge(), law.outliers()

        seconds, (edge, outliers) = bench.time(extremes, patience=2)
        return Timing(seconds, max(abs(edge.item() - GROUPS_EDGE), abs(outliers[0].item() - GROUPS_OUTLIER)))
    if quantity == "recall":
        rule, start = ht.DeepHebbianRule(1.5 / 0.2**0.5, 0), {"cue": 1.35, "jitter": 0.654}
        mean_field = ht.MeanField(rule, 0.2, tau=1, distribution="rademacher")
        seconds, course = bench.time(
            lambda: mean_field.recall(10, method="euler", dt=0.25, seed=0, **start), 3
        )
        error = (course.overlaps[[2, 8, 20], 0] - torch.tensor(PUBLISHED_OVERLAPS)).abs().max().item()
        return Timing(seconds, error, f"standard error {course.standard_error.max():.4f}")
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
        ("Edge and outliers of two populations", "populations"),
        ("Sampled recall, 40 steps", "recall"),
    ):
        compare(
            f"Theory: {work[0].lower()}{work[1:]}",
            bench.side(theory, quantity),
            "one `eigvals`, N = 2000",
            unit,
        )
