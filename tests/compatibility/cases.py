"""The programs whose results format_1/ holds, as the first release computed them. Never change one."""

import dataclasses
import inspect

import torch

import hebbtorch as ht
from hebbtorch import plots


def network(neurons=30, patterns=4, *, c=0.2, gamma=1.5, depth=1, seed=7, **options):
    rule = ht.DeepHebbianRule(c, gamma, depth)
    return ht.HebbianNetwork.random(rule, neurons, num_patterns=patterns, seed=seed, **options)


def noise(neurons, batch, dtype=torch.float64):
    """At dt = τ, with no coupling, each state is one step's draw."""
    net = network(neurons, 1, c=0, gamma=0, tau=1, dtype=dtype)
    options = {"method": "euler", "dt": 1, "noise": 0.5**0.5, "seed": 3, "record": "states"}
    return ht.simulate(net, torch.zeros(*batch, neurons), 1, **options).final[..., :: 1 + neurons // 50]


def overlaps(net, duration=0.3, **options):
    return ht.simulate(net, net.patterns[..., 0, :], duration, save_every=0.0125, **options).overlaps


def unseeded():
    with torch.random.fork_rng():
        torch.manual_seed(5)
        return network(seed=None).patterns


DRAWS = {
    "signs": lambda: network(batch=(2, 2)).patterns,
    "signs past one draw": lambda: network(2_100_001, 2, batch=2).patterns[..., -20:],
    "gaussian": lambda: network(batch=2, distribution="gaussian", dtype=torch.float64).patterns,
    "gaussian float32": lambda: network(batch=2, distribution="gaussian").patterns,
    "large seed": lambda: network(seed=2**40 + 1).patterns,
    "unseeded": unseeded,
    "dilution": lambda: network(batch=2, distribution="gaussian").to_dense(keep=0.3, seed=1).weight != 0,
    "noise": lambda: noise(20, (3,)),
    "noise float32": lambda: noise(20, (2, 2), torch.float32),
    "noise of many": lambda: noise(30_000, (5,)),
    "layer input weights": lambda: ht.nn.HebbianRNN(3, 12, 4, seed=2).input_weight,
    "layer patterns": lambda: ht.nn.HebbianRNN(3, 12, 4, seed=2).network.patterns,
}

RUNS = {
    "default": lambda: overlaps(network(4000, 40, c=0, seed=0, batch=30), 1.5)[::4, ::5],
    "deep": lambda: overlaps(network(600, 12, depth=3, batch=2)),
    "static": lambda: overlaps(network(600, 12, c=2, gamma=0.2, distribution="gaussian")),
    "open": lambda: overlaps(network(600, 12, sequences=2, cyclic=False)),
    "constant input": lambda: overlaps(network(600, 12), input=0.2),
    "changing input": lambda: overlaps(network(600, 12), input=lambda t: torch.sin(50 * t)),
    "rk4": lambda: overlaps(network(600, 12), method="rk4"),
    "euler": lambda: overlaps(network(600, 12), method="euler"),
    "noisy": lambda: overlaps(network(600, 12, batch=2), method="euler", noise=0.2, seed=1),
    "diluted": lambda: overlaps(network(600, 12).to_dense(keep=0.5, seed=1)),
    "high load": lambda: overlaps(network(60, 50, gamma=0.5), 0.1),
    "own activation": lambda: overlaps(network(600, 12, activation=torch.erf)),
}


def modules():
    return {
        "hebbian": network(batch=2),
        "open": ht.HebbianNetwork(network().patterns, ht.LagRule({1: 1, -1: 0.2}), sequences=2, cyclic=False),
        "own matrix": ht.HebbianNetwork(network().patterns, torch.eye(4).roll(1, 0), activation=torch.erf),
        "dense": network().to_dense(keep=0.5, seed=0),
        "layer": ht.nn.HebbianRNN(3, 12, 4, seed=2),
    }


def short_run(net):
    return ht.simulate(net, torch.linspace(-1, 1, 30), 0.05, method="rk4")


def output(module):
    if isinstance(module, ht.nn.HebbianRNN):
        return module(torch.linspace(-1, 1, 15).view(5, 3))[0].detach()
    return short_run(module).overlaps


def interface():
    """Every public callable's parameters as [name, kind, default], and the attributes of the results."""
    net, found = network(), {}
    law = ht.SpectralLaw(net.rule, 0.5)
    results = {
        "run": short_run(net),
        "stats": short_run(net).stats,
        "lyapunov": ht.lyapunov_spectrum(net, net.patterns[0], 0.01, transient=0),
        "fixed points": ht.find_fixed_points(net, net.patterns),
        "boundary": law.boundary(),
    }
    for name, result in results.items():
        found[f"fields of {name}"] = [[field.name] for field in dataclasses.fields(result)]
    for module in (ht, ht.nn, plots):
        for name in module.__all__:
            members = {"": getattr(module, name)}
            if inspect.isclass(members[""]):
                members |= {
                    f".{key}": value for key, value in inspect.getmembers(members[""]) if key[0] != "_"
                }
            for key, value in members.items():
                ours = getattr(getattr(value, "fget", value), "__module__", None) or ""
                if ours.startswith("hebbtorch") and value is not ht.ConvergenceError:
                    found[f"{module.__name__}.{name}{key}"] = parameters(value)
    return found


def parameters(value):
    entries = inspect.signature(value).parameters.values() if callable(value) else ()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in entries]
