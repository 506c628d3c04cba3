"""Rank 20 on a sparse background of 100 synapses for each neuron, beside SciPy's CSR with RK23.

SciPy gets the factors too, and never writes J out. Errors are the worst overlap's, against SciPy's DOP853.
"""

import numpy as np
import scipy
import torch

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes, row
from scripts.benchmarks.simulation import TOLERANCES

NEURONS, RANK, INPUTS, DURATION = 100_000, 20, 100, 30  # the duration is in τ


def problem() -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_array]:
    """Gaussian factors that replay a cycle, and random synapses whose own spectrum has radius 0.5."""
    stream = np.random.default_rng(0)
    pre, count = stream.standard_normal((RANK, NEURONS), np.float32), NEURONS * INPUTS
    columns = np.sort(stream.integers(NEURONS, size=(NEURONS, INPUTS), dtype=np.int32)).ravel()
    values = stream.standard_normal(count, np.float32) * np.float32(0.5 / INPUTS**0.5)
    background = scipy.sparse.csr_array((values, columns, np.arange(0, count + 1, INPUTS, dtype=np.int32)))
    return 2 * np.roll(pre, -1, 0), pre, background


def in_scipy(bench: Bench, method: str, dtype: type) -> Timing:
    """DOP853 writes the reference, and RK23 keeps its defaults. The products are in `dtype`."""
    options = {"rtol": 1e-8, "atol": 1e-10} if method == "DOP853" else {}
    post, pre, background = (each.astype(dtype) for each in problem())

    def derivative(_: float, currents: np.ndarray) -> np.ndarray:
        rates = np.tanh(currents.astype(dtype))
        return pre @ rates / NEURONS @ post + background @ rates - currents

    def solve() -> np.ndarray:
        times = np.linspace(0, DURATION, 2 * DURATION + 1)
        run = scipy.integrate.solve_ivp(derivative, (0, DURATION), pre[0], method, times, **options)
        return np.tanh(run.y.T.astype(dtype)) @ pre.T / NEURONS

    if options:
        np.save(bench.scratch / "background", solve())
        return Timing(0)
    seconds, overlaps = bench.time(solve, warm=False)
    return Timing(seconds, np.abs(overlaps - np.load(bench.scratch / "background.npy")).max())


def build(device: str, *parts: object) -> ht.LowRankNetwork:
    post, pre, background = parts or problem()
    return ht.LowRankNetwork(post, pre, background=background, tau=1).to(device)


def replay(net: ht.LowRankNetwork, rtol: float) -> torch.Tensor:
    return ht.simulate(net, net.pre[0], DURATION, record="overlaps", rtol=rtol).overlaps


def ours(bench: Bench, goal: float) -> tuple[Timing, float]:
    """At the loosest tolerance that meets the goal."""
    net, reference = build(bench.device), np.load(bench.scratch / "background.npy")
    for rtol in TOLERANCES:
        if (error := np.abs(replay(net, rtol).cpu().numpy() - reference).max()) <= goal:
            break
    return Timing(
        bench.time(lambda: replay(net, rtol), warm=False, patience=5)[0], error, f"rtol {rtol:g}"
    ), rtol


def once(bench: Bench, rtol: float) -> list[str]:
    parts = problem()
    building, net = bench.time(lambda: build(bench.device, *parts), 1, warm=False)
    running = bench.time(lambda: replay(net, rtol), 1, warm=False)[0]
    return [f"{building:.3g} s", f"{running:.3g} s", f"{peak_megabytes():,.0f} MB"]


def run(bench: Bench) -> None:
    bench.side(in_scipy, "DOP853", np.float64)
    theirs, in_doubles = (bench.side(in_scipy, "RK23", dtype) for dtype in (np.float32, np.float64))
    timing, rtol = bench.side(ours, theirs.error)
    header()
    compare(
        "N = 100,000, rank 20 on 100 synapses each, for 30τ", timing, "SciPy CSR in float32, RK23", theirs
    )
    compare("The same run", timing, "SciPy CSR in float64, RK23", in_doubles)
    print()
    header("Network", "Building it from SciPy's matrix", "The first run", "Peak memory of the process")
    row("N = 100,000, rank 20", *bench.side(once, rtol))
