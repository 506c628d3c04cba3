"""Simulation beside NumPy, torchdiffeq and torchode. Errors are the worst overlap's, against SciPy's DOP853."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import hebbtorch as ht
from hebbtorch.couplings.base import Workload
from scripts.benchmarks.harness import Bench, Timing, compare, header

TOLERANCES = (5e-4, 2e-4, 1e-4, 5e-5, 2e-5, 1e-5, 5e-6, 2e-6, 1e-6)
GOAL = 1e-4
CASES = {  # neurons, alpha, networks, states of one network, duration
    "recall": (4000, 0.01, 30, None, 1.5),
    "states": (4000, 0.1, None, 100, 0.5),
    "dense": (2000, 1.0, 8, None, 0.3),
    "gaussian": (4000, 0.01, 30, None, 0.5),
}


def problem(case: str, device: str) -> tuple[ht.HebbianNetwork, torch.Tensor, torch.Tensor]:
    neurons, alpha, batch, states, duration = CASES[case]
    options = {"distribution": "gaussian" if case == "gaussian" else "rademacher", "device": device}
    net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons, alpha, batch=batch, seed=0, **options)
    start = net.patterns[:states] if states else net.patterns[:, 0]
    return net, start, torch.linspace(0, duration, round(200 * duration) + 1, device=device)


def write_reference(bench: Bench, case: str) -> None:
    net, start, times = problem(case, "cpu")
    xi, t = net.patterns.double().numpy(), times.double().numpy()

    def solve(xi: np.ndarray, start: np.ndarray) -> np.ndarray:
        def slope(_: float, flat: np.ndarray) -> np.ndarray:
            r = flat.reshape(start.shape)
            return ((1.5 * np.roll(np.tanh(r) @ xi.T, 1, -1) @ xi / net.neurons - r) / net.tau).ravel()

        states = solve_ivp(slope, (0, t[-1]), start.ravel(), "DOP853", t, rtol=1e-10, atol=1e-12).y.T
        return np.tanh(states.reshape(-1, *start.shape)) @ xi.T / net.neurons

    first = start.double().numpy()
    np.save(
        bench.scratch / case, solve(xi, first) if xi.ndim == 2 else np.stack(list(map(solve, xi, first)), 1)
    )


def numpy_rk23(bench: Bench, networks: int = 3) -> Timing:
    net, _, times = problem("recall", "cpu")
    t, reference = times.double().numpy(), np.load(bench.scratch / "recall.npy")

    def solve(xi: np.ndarray) -> np.ndarray:
        weight = 1.5 * np.roll(xi, -1, 0).T @ xi / net.neurons
        run = solve_ivp(lambda _, r: (weight @ np.tanh(r) - r) / net.tau, (0, t[-1]), xi[0], "RK23", t)
        return np.tanh(run.y.T) @ xi.T / net.neurons

    seconds, found = bench.time(
        lambda: [solve(xi) for xi in net.patterns[:networks].double().numpy()], 1, warm=False
    )
    error = np.abs(np.stack(found, 1) - reference[:, :networks]).max()
    return Timing(seconds * 30 / networks, error, f"{networks} networks, scaled")


@torch.no_grad()
def solver(bench: Bench, case: str, name: str, goal: float, kernels: bool = False) -> Timing:
    """At the loosest tolerance that meets the goal. Peers get our plain right-hand side, with X or J formed once."""
    import torchdiffeq
    import torchode

    net, start, times = problem(case, bench.device)
    reference = np.load(bench.scratch / f"{case}.npy")

    def solve(rtol: float) -> torch.Tensor:
        if name == "hebbtorch":
            return ht.simulate(net, start, CASES[case][-1], record="overlaps", rtol=rtol).overlaps
        coupling = net.operator(
            Workload(len(start) / net.batch_shape.numel(), 1000, differentiable=not kernels)
        )

        def slope(_: torch.Tensor, r: torch.Tensor) -> torch.Tensor:
            return (coupling(r.tanh()) - r) / net.tau

        if name == "torchdiffeq":
            return net.overlaps(torchdiffeq.odeint(slope, start, times, rtol=rtol, atol=rtol))
        term = torchode.ODETerm(slope)
        method = torchode.AutoDiffAdjoint(
            torchode.Tsit5(term), torchode.IntegralController(rtol, rtol, term=term)
        )
        found = method.solve(torchode.InitialValueProblem(start, t_eval=times.expand(len(start), -1)))
        return net.overlaps(found.ys.transpose(0, 1))

    for rtol in TOLERANCES:
        error = np.abs(solve(rtol).cpu().numpy() - reference).max()
        if error <= goal:
            break
    return Timing(bench.time(lambda: solve(rtol), 3, warm=False, patience=8)[0], error, f"rtol {rtol:g}")


def against_peers(bench: Bench, work: str, case: str) -> Timing:
    """Ours runs at an error no larger than either peer's."""
    peers = {name: bench.side(solver, case, name, GOAL) for name in ("torchdiffeq", "torchode")}
    ours = bench.side(solver, case, "hebbtorch", min(theirs.error for theirs in peers.values()))
    for name, theirs in peers.items():
        compare(work, ours, name, theirs)
    return ours


def run(bench: Bench) -> None:
    header()
    for case in CASES:
        bench.side(write_reference, case)
    default = bench.side(solver, "recall", "hebbtorch", GOAL)
    compare("Default recall", default, "dense NumPy, SciPy RK23", bench.side(numpy_rk23))
    ours = against_peers(bench, "Default recall", "recall")
    helped = bench.side(solver, "recall", "torchode", GOAL, True)
    compare("Default recall", ours, "torchode, given our compiled products too", helped)
    against_peers(bench, "100 states, N = 4000, α = 0.1", "states")
    against_peers(bench, "8 networks, N = 2000, α = 1", "dense")
    against_peers(bench, "30 networks of Gaussian patterns", "gaussian")
