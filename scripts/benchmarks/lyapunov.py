"""Lyapunov spectra beside the paper's algorithm and clvlib, in float64 with the same step.

Times are for one step, from runs long enough to repay each side's set-up. The error of a full spectrum is
that of its mean against an exact sum rule, in units of 1/τ; that of the top ten is against a longer run.
"""

import numpy as np
import torch

import hebbtorch as ht
from hebbtorch.couplings.base import SPECTRUM
from scripts.benchmarks.harness import Bench, Timing, compare, header, peak_megabytes


def problem(neurons: int, alpha: float, device: str = "cpu") -> tuple[ht.HebbianNetwork, torch.Tensor]:
    rule = ht.DeepHebbianRule(0, 1.5)
    net = ht.HebbianNetwork.random(rule, neurons, alpha, seed=0, tau=1, dtype=torch.float64, device=device)
    return net, ht.simulate(net, net.patterns[0], 20).final


def error(
    net: ht.HebbianNetwork, start: torch.Tensor, exponents: np.ndarray, method: str, dt: float, steps: int
) -> float:
    if len(exponents) < net.neurons:
        long = ht.lyapunov_spectrum(net, start, 300, transient=50, k=len(exponents), dt=0.25, seed=0)
        return float(np.abs(np.sort(exponents)[::-1] - long.exponents.cpu().numpy()).max())
    gains = net.gains(
        ht.simulate(net, start, steps * dt, method=method, dt=dt, save_every=dt, record="states").states
    )
    if method == "rk4":
        exact = torch.trapezoid(gains @ net.coupling().diagonal() / net.neurons - 1) / steps
    else:  # the determinant of the Euler map's Jacobian, through its reduced part
        coupling = net.operator(SPECTRUM)
        eye = torch.eye(coupling.width, dtype=net.dtype, device=net.device)
        logs = sum((eye + dt / (1 - dt) * coupling.reduced(each)).slogdet()[1] for each in gains[:-1])
        exact = (np.log(1 - dt) + logs / (steps * net.neurons)) / dt
    return abs(exponents.mean() - exact.item())


def ours(
    bench: Bench, neurons: int, alpha: float, method: str, dt: float, steps: int, k: int | None
) -> Timing:
    net, start = problem(neurons, alpha, bench.device)
    before = peak_megabytes()

    def work() -> torch.Tensor:
        return ht.lyapunov_spectrum(
            net, start, steps * dt, transient=0, k=k, method=method, dt=dt, seed=0
        ).exponents

    seconds, exponents = bench.time(work, 2 if alpha < 0.5 else 1, warm=alpha < 0.5)
    note = f"{steps} steps, +{peak_megabytes() - before:.0f} MB"
    return Timing(seconds / steps, error(net, start, exponents.cpu().numpy(), method, dt, steps), note)


def papers_algorithm(bench: Bench, alpha: float, steps: int = 5, dt: float = 0.5) -> Timing:
    net, start = problem(2000, alpha)
    weight, r, q, logs = net.coupling().numpy(), start.numpy(), np.eye(2000), np.zeros(2000)

    def step() -> None:
        nonlocal r, q, logs
        jacobian = dt * weight / np.cosh(r) ** 2
        jacobian[np.diag_indices(2000)] += 1 - dt
        r = r + dt * (weight @ np.tanh(r) - r)
        q, upper = np.linalg.qr(jacobian @ q)
        logs += np.log(np.abs(upper.diagonal()))

    seconds = bench.time(step, steps - 1)[0]
    return Timing(seconds, error(net, start, logs / (steps * dt), "euler", dt, steps))


def clvlib_side(bench: Bench, k: int | None, steps: int) -> Timing:
    """With an analytic Jacobian, a QR only every tenth step, and the trajectory given to it for free."""
    from clvlib.numpy import lyap_exp

    net, start = problem(1000, 0.1)
    weight = net.coupling().numpy()

    path = ht.simulate(net, start, 0.1 * steps, method="rk4", save_every=0.1, record="states").states.numpy()

    def jacobian(_: float, r: np.ndarray) -> np.ndarray:
        matrix = weight * (1 - np.tanh(r) ** 2)
        matrix.flat[::1001] -= 1
        return matrix

    def work(count: int) -> np.ndarray:
        times = 0.1 * np.arange(count + 1)
        return lyap_exp(
            lambda _, r: weight @ np.tanh(r) - r, jacobian, path[: count + 1], times, k_step=10, n_lyap=k
        )[0]

    work(10)
    seconds, exponents = bench.time(lambda: work(steps), 1, warm=False)
    return Timing(seconds / steps, error(net, start, exponents, "rk4", 0.1, steps), f"{steps} steps")


def run(bench: Bench) -> None:
    header()
    for alpha, steps in ((0.01, 1000), (0.1, 200), (0.5, 30), (1, 20)):
        mine, theirs = (
            bench.side(ours, 2000, alpha, "euler", 0.5, steps, None),
            bench.side(papers_algorithm, alpha),
        )
        compare(f"Euler step, all, N = 2000, α = {alpha}", mine, "the paper's algorithm", theirs)
    against_clvlib(bench)


def against_clvlib(bench: Bench) -> None:
    for work, k, steps in (("top 10", 10, 300), ("all", None, 50)):
        mine, theirs = bench.side(ours, 1000, 0.1, "rk4", 0.1, steps, k), bench.side(clvlib_side, k, steps)
        compare(f"RK4 step, {work}, N = 1000, α = 0.1", mine, "clvlib", theirs)
