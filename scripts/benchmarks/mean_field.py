"""The mean field beside the simulation that it replaces."""

import hebbtorch as ht
from scripts.benchmarks.harness import Bench, Timing, compare, header

RULE, ALPHA, VARIANCE = ht.DeepHebbianRule(0, 1.5), 0.5, 1.43107797557704  # from an independent solver


def simulation(bench: Bench) -> Timing:
    net = ht.HebbianNetwork.random(RULE, 4000, ALPHA, tau=1, seed=0, device=bench.device)
    seconds, found = bench.time(
        lambda: ht.lyapunov_spectrum(net, net.patterns[0], 300, transient=0, k=1, dt=0.25, seed=0)
    )
    return Timing(seconds, note=f"τλ = {found.exponents.item():.3f}")


def steady_state(bench: Bench) -> Timing:
    seconds, state = bench.time(ht.MeanField(RULE, ALPHA, tau=1).steady_state, patience=3)
    return Timing(seconds, abs(state.variance.item() / VARIANCE - 1), f"τλ = {state.max_exponent:.3f}")


def recall(bench: Bench) -> Timing:
    return Timing(bench.time(lambda: ht.MeanField(RULE, ALPHA, tau=1).recall(40), patience=3)[0])


def run(bench: Bench) -> None:
    header()
    unit = bench.side(simulation)
    for work, function in (("Steady state", steady_state), ("Recall over 40τ", recall)):
        compare(work, bench.side(function), "simulating N = 4000", unit)
