"""The linear rule of Gillett, Pereira and Brunel, with 200 inputs for each neuron, beside SciPy's CSR with RK23.

Errors are the worst overlap's, against SciPy's DOP853.
"""

import numpy as np
import scipy
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes, row
from scripts.benchmarks.simulation import TOLERANCES

NEURONS, DURATION = 40_000, 0.35


def build(neurons: int, device: str) -> ht.SparseNetwork:
    options = {
        "distribution": "gaussian",
        "cyclic": False,
        "form": "rate",
        "activation": ht.ErfSigmoid(0.22, 0.1),
    }
    full = ht.HebbianNetwork.random(
        ht.LagRule({1: 1}), neurons, num_patterns=16, seed=0, device=device, **options
    )
    return full.to_sparse(200 / neurons, self_couplings=False, seed=0)


def in_scipy(bench: Bench, method: str) -> Timing:
    """DOP853 writes the reference, and RK23 keeps its defaults."""
    net, times = build(NEURONS, "cpu"), np.linspace(0, DURATION, 71)
    weight = scipy.sparse.csr_array((net.values.double().numpy(), net.columns.numpy(), net.starts.numpy()))
    patterns, options = (
        net.patterns.double().numpy(),
        {"rtol": 1e-8, "atol": 1e-10} if method == "DOP853" else {},
    )

    def phi(currents: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr((currents - 0.22) / 0.1)

    def solve() -> np.ndarray:
        run = scipy.integrate.solve_ivp(
            lambda _, r: (phi(weight @ r) - r) / net.tau,
            (0, DURATION),
            phi(patterns[0]),
            method,
            times,
            **options,
        )
        return run.y.T @ patterns.T / NEURONS

    if options:
        np.save(bench.scratch / "sparse", solve())
        return Timing(0)
    seconds, overlaps = bench.time(solve, warm=False)
    return Timing(seconds, np.abs(overlaps - np.load(bench.scratch / "sparse.npy")).max())


def replay(net: ht.SparseNetwork, rtol: float) -> torch.Tensor:
    return ht.simulate(net, net.activation(net.patterns[0]), DURATION, record="overlaps", rtol=rtol).overlaps


def ours(bench: Bench, goal: float) -> tuple[Timing, float]:
    """At the loosest tolerance that meets the goal."""
    net = build(NEURONS, bench.device)
    for rtol in TOLERANCES:
        if (
            error := np.abs(replay(net, rtol).cpu().numpy() - np.load(bench.scratch / "sparse.npy")).max()
        ) <= goal:
            break
    return Timing(
        bench.time(lambda: replay(net, rtol), warm=False, patience=10)[0], error, f"rtol {rtol:g}"
    ), rtol


def once(bench: Bench, neurons: int, rtol: float) -> list[str]:
    before = peak_megabytes()
    building, net = bench.time(lambda: build(neurons, bench.device), 1, warm=False)
    running, peak = bench.time(lambda: replay(net, rtol), 1, warm=False)[0], peak_megabytes()
    return [
        f"{net.synapses:,}",
        f"{building:.3g} s",
        f"{running:.3g} s",
        f"{peak - before:,.0f} MB",
        f"{peak:,.0f} MB",
    ]


def run(bench: Bench) -> None:
    bench.side(in_scipy, "DOP853")
    theirs = bench.side(in_scipy, "RK23")
    timing, rtol = bench.side(ours, theirs.error)
    header()
    compare("N = 40,000, for 0.35 s", timing, "SciPy CSR, RK23", theirs)
    print()
    header("N", "Synapses", "Building", "The run", "Memory added", "Whole process")
    for neurons in (NEURONS, 10 * NEURONS):
        row(f"{neurons:,}", *bench.side(once, neurons, rtol))
