"""Check `find_attractor` on many random networks: python scripts/survey_attractors.py [--count 200] [--first 0]

Network k depends on k alone. Each verdict is tried by running on to ten times its duration, and then looking in a way of
its own: at the distance from the fixed point, at the state one period later, or at the exponents of a last long stretch.
"""

import argparse
import collections
import sys
import time

import numpy as np
import torch

import hebbtorch as ht

NEURONS = 400


def draw_network(index: int) -> ht.HebbianNetwork:
    rng = np.random.default_rng([2214, index])
    rule, alpha = (
        ht.DeepHebbianRule(rng.uniform(-1, 2), rng.uniform(0, 2.5)),
        np.exp(rng.uniform(np.log(0.01), 0)),
    )
    return ht.HebbianNetwork.random(rule, NEURONS, alpha, tau=1, seed=index)


def holds(net: ht.HebbianNetwork, found) -> bool:
    def later(state: torch.Tensor, duration: float) -> torch.Tensor:
        return ht.simulate(net, state, duration, record=[], save_every=duration, rtol=1e-6).final

    duration, kind = found.duration.item(), str(found.kind)
    if kind in ("rest", "fixed point"):  # the root itself would stay even if it were unstable
        size = max(1, found.state.square().mean().sqrt().item())
        nudge = 2e-3 * size * torch.from_numpy(np.random.default_rng(0).standard_normal(NEURONS)).float()
        return bool((later(found.state + nudge, 9 * duration) - found.state).norm() < nudge.norm() / 2)
    end = later(found.state, 9 * duration)
    if kind == "cycle":
        lap = ht.simulate(
            net, end, found.period.item(), record="states", save_every=found.period.item() / 50, rtol=1e-6
        )
        return bool((lap.final - end).norm() < 0.02 * lap.states.std(0).norm())
    window = max(duration / 2, 1000)
    exponents = ht.lyapunov_spectrum(net, end, window, transient=window / 4, k=2, dt=0.25, seed=1).exponents
    return bool(
        (exponents.abs() * window < 6).all() if kind == "torus" else exponents[0] > found.max_exponent / 3
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    options, kinds, overturned = parser.parse_args(), collections.Counter(), 0
    for index in range(options.first, options.first + options.count):
        net, began = draw_network(index), time.perf_counter()
        found = ht.find_attractor(net, net.patterns[0])
        seconds, stands = time.perf_counter() - began, found.kind == "undecided" or holds(net, found)
        kinds[str(found.kind)] += 1
        overturned += not stands
        numbers = f"after {found.duration:g}τ, exponent {found.max_exponent:.3g}, period {found.period:.5g}"
        print(
            f"{index:4} {seconds:5.1f} s  {net.rule} alpha={net.alpha:.3g}  {found.kind} {numbers}  {'ok' if stands else 'OVERTURNED'}",
            flush=True,
        )
    print(f"{overturned} of {options.count} verdicts are overturned: {dict(kinds)}")
    return int(overturned > 0)


if __name__ == "__main__":
    sys.exit(main())
