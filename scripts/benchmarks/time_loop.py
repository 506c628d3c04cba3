"""The compiled time loop beside JAX, on the runs that this field does most.

The error is the worst overlap's in the first 30τ, or the gradient's as a share of its largest entry, against the plain path in float64.
"""

import math
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import hebbtorch as ht
from hebbtorch.solvers.noise import Noise
from scripts.benchmarks.harness import Bench, Timing, compare, header, row
from scripts.benchmarks.problems import GAMMA, PROBLEMS, Problem

RTOL = 5e-5  # hebbtorch's default, and JAX's here
COMPARED = 60  # records; later ones show the chaos of some networks, and not the solver


class Oscillator(ht.cells.Cell):
    variables = {"voltage": 0.0, "recovery": 0.0}

    def rate(self, voltage: Tensor, recovery: Tensor) -> Tensor:
        return torch.tanh(voltage)

    def forward(self, field: Tensor, voltage: Tensor, recovery: Tensor) -> tuple[Tensor, Tensor]:
        return voltage - voltage**3 / 3 - recovery + field, (voltage - recovery / 2) / 10


def prepared(
    problem: Problem, device: str, rtol: float = RTOL, dtype: torch.dtype = torch.float32
) -> Callable[[], np.ndarray]:
    """The function to time, with all that a user's call does."""
    patterns, start = (
        torch.tensor(each, dtype=dtype, device=device) for each in (problem.patterns, problem.start)
    )
    if problem.kind == "exponent":
        dense, options = ht.DenseNetwork(patterns, tau=1), {"dt": problem.dt, "qr_every": problem.save_every}
        return lambda: ht.lyapunov_spectrum(
            dense, start, problem.duration, transient=0, k=1, seed=0, **options
        ).exponents.numpy(force=True)
    cell = {"current": ht.cells.Current, "rate": ht.cells.Rate, "own": Oscillator}[problem.cell]()
    net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(0, GAMMA), tau=1, cell=cell)
    method = "euler" if problem.kind in ("noisy", "gradient") else "rk4"
    options = (
        {"rtol": rtol, "atol": rtol / 500}
        if problem.kind == "adaptive"
        else {"method": method, "dt": problem.dt}
    )
    if problem.kind == "stimulus":
        options["input"] = ht.Stimulus(torch.tensor(problem.rows, dtype=dtype, device=device), problem.dt)

    def overlaps() -> Tensor:
        return ht.simulate(
            net, start, problem.duration, record="overlaps", noise=problem.noise, seed=0, **options
        ).overlaps[1:]

    if problem.kind == "gradient":
        net.patterns.requires_grad_()
        return lambda: torch.autograd.grad(overlaps().square().sum(), net.patterns)[0].numpy(force=True)
    return lambda: overlaps().numpy(force=True)


def reference(bench: Bench, problem: Problem) -> np.ndarray | None:
    """The two sides have different noise, and different tangent vectors."""
    if problem.kind in ("noisy", "exponent"):
        return None
    os.environ["NUMBA_DISABLE_JIT"] = "1"  # which leaves the plain path
    short = (
        problem if problem.kind == "gradient" else replace(problem, duration=COMPARED * problem.save_every)
    )
    return prepared(short, "cpu", 1e-9, torch.float64)()


def error_of(found: np.ndarray, problem: Problem, expected: np.ndarray | None) -> float | None:
    if expected is None:
        return None
    return float(
        np.abs(found[: len(expected)] - expected).max()
        / (np.abs(expected).max() if problem.kind == "gradient" else 1)
    )


def timed(
    bench: Bench,
    work: Callable[[], np.ndarray],
    problem: Problem,
    expected: np.ndarray | None,
    note: str = "",
) -> Timing:
    seconds, found = bench.time(work, 3, patience=3)
    return Timing(
        seconds,
        error_of(found, problem, expected),
        f"τλ = {found.item():.3f}" if problem.kind == "exponent" else note,
    )


def in_jax(problem: Problem) -> Callable[[], np.ndarray]:
    from scripts.benchmarks import jax_peers

    return getattr(jax_peers, problem.kind)(problem, *[RTOL] * (problem.kind == "adaptive"))


def theirs(bench: Bench, problem: Problem, expected: np.ndarray | None) -> Timing:
    return timed(bench, in_jax(problem), problem, expected)


def ours(bench: Bench, problem: Problem, expected: np.ndarray | None, goal: float | None) -> Timing:
    """Adaptive steps take the default tolerance, or a finer one if that is needed to be no worse than JAX."""
    if problem.kind != "adaptive":
        return timed(bench, prepared(problem, bench.device), problem, expected)
    for rtol in (RTOL, 2e-5, 1e-5, 5e-6, 2e-6, 1e-6):
        if error_of((work := prepared(problem, bench.device, rtol))(), problem, expected) <= goal:
            break
    return timed(bench, work, problem, expected, f"rtol {rtol:g}")


def first_call(bench: Bench, problem: Problem, side: str, cache: str) -> Timing:
    """Imports aside. With `problem` in the rate form, this fills the cache with all but the user's cell."""
    os.environ["NUMBA_CACHE_DIR"] = str(bench.scratch / cache)
    work = in_jax(problem) if side == "JAX" else prepared(problem, bench.device)
    began = time.perf_counter()
    work()
    return Timing(time.perf_counter() - began)


def normals(bench: Bench, compiled: bool) -> Timing:
    """Ten million of one stream, in rows of a thousand."""
    noise, like = Noise.following(None, 0, 1, 0.0), torch.empty(1000)
    return Timing(
        bench.time(lambda: [noise.rows(1000, like, compiled=compiled) for _ in range(10)], patience=2)[0]
    )


def run(bench: Bench) -> None:
    header()
    ratios = []
    for name, problem in PROBLEMS.items():
        expected = bench.side(reference, problem)
        peer = bench.side(theirs, problem, expected)
        own = bench.side(ours, problem, expected, peer.error)
        compare(name, own, "JAX", peer)
        ratios.append(peer.seconds / own.seconds)
    row("Geometric mean", "", "", "", f"{math.exp(statistics.fmean(map(math.log, ratios))):.2f}×")
    print()
    header()
    compare(
        "Ten million seeded normal numbers", bench.side(normals, True), "NumPy", bench.side(normals, False)
    )
    problem = list(PROBLEMS.values())[-1]
    peer = bench.side(first_call, problem, "JAX", "none")
    bench.side(first_call, replace(problem, cell="rate"), "hebbtorch", "used")
    compare(
        "The first call with a new cell", bench.side(first_call, problem, "hebbtorch", "used"), "JAX", peer
    )
    compare(
        "The same as the very first call after installing",
        bench.side(first_call, problem, "hebbtorch", "new"),
        "JAX",
        peer,
    )
