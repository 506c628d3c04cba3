"""The programs whose results second_release/ holds, as commit 334154a computed them. Never change one."""

import dataclasses

import numpy as np
import torch

import hebbtorch as ht
from tests.compatibility import cases
from tests.compatibility.cases import network

START = torch.linspace(-1, 1, 30)
NOISY = {"method": "euler", "noise": 0.2}
SMALL = ["network.neurons=40", "network.alpha=0.1", "network.batch=2", "plots=false"]
COMMANDS = {
    "sparse": "network=sparse network.keep=0.6 network.form=rate activation=erf_sigmoid task.duration=0.02",
    "deferred": "network=deferred network.explicit=2 solver=euler task.noise=0.1 task.duration=0.02",
    "threshold": "plasticity=threshold network.distribution=gaussian activation=relu task.duration=0.02",
    "spectrum": "task=spectrum task.grid=2 task.current_variance=1 network=dense network.form=rate",
    "lyapunov": "task=lyapunov task.duration=0.05 task.transient=0.01 network.form=rate task.cue=null",
    "fixed_points": "task=fixed_points task.guesses=2 rule.c=2 rule.gamma=0.2 network.form=rate",
    "mean_field": "task=mean_field task.recall_duration=0.02 task.transient=0.02 task.duration=0.05 rule.gamma=0.5",
}
SWEEP = ["-m", "name=sweep", *SMALL, "task.duration=0.02", "network=sparse", "network.keep=0.6"]


def deferred(**options):
    rule = ht.DeepHebbianRule(0.2, 1.2)
    options = {"explicit": 3, "seed": 4, "dtype": torch.float64} | options
    return ht.DeferredNetwork.random(rule, 300, 0.5, **options)


def replay(net, **options):
    return ht.simulate(net, net.patterns[..., 0, :], 0.05, **options).final


def exponents(net, **options):
    options = {"transient": 0.01, "k": 2, "seed": 0} | options
    return ht.lyapunov_spectrum(net, net.patterns[..., 0, :], 0.03, **options).exponents * net.tau


def gradient(net, **options):
    return torch.autograd.grad(replay(net.requires_grad_(), **options).square().mean(), net.rule.gamma)[0]


def twice(work, net):
    """A deferred network is the same only after the same products, so a second call shows the first one's."""
    return torch.cat([work(net).flatten(), replay(net, method="map").flatten()])


def rate_form(**options):
    return network(form="rate", activation=ht.ErfSigmoid(0.1, 0.5), dtype=torch.float64, **options)


DRAWS = {
    "sparse": lambda: network(batch=2).to_sparse(0.4, seed=1).columns,
    "sparse without self-couplings": lambda: (
        network(200).to_sparse(0.1, self_couplings=False, seed=2).columns
    ),
    "disorder": lambda: network(c=0, gamma=0).to_dense(disorder=1.5, seed=1).weight,
    "deferred patterns": lambda: deferred(batch=2).patterns,
}

RUNS = {
    "sparse": lambda: replay(network(200, 6, dtype=torch.float64).to_sparse(0.2, seed=1), method="rk4"),
    "memory layer": lambda: cases.output(ht.nn.HebbianRNN(3, 12, 4, init="memory", seed=2)),
    "relu layer": lambda: cases.output(ht.nn.HebbianRNN(3, 12, 4, nonlinearity="relu", seed=2)),
    "rate noise": lambda: replay(rate_form(batch=2), seed=1, **NOISY),
    "rate exponents": lambda: exponents(rate_form()),
    "dense rate exponents": lambda: exponents(rate_form().to_dense(), k=None),
    "rate gains": lambda: rate_form().gains(START, input=0.1),
    "rate eigenvalues": lambda: ht.eigenvalues(rate_form(), START, input=0.1).real,
    "rate eigenvalues of J": lambda: ht.eigenvalues(rate_form()).real,
    "rate growth": lambda: ht.transient_growth(rate_form(), [0.01, 0.03], START),
    "tails of the gains": lambda: network(dtype=torch.float64).gains(30 * START).log(),
}
ON_DEFERRED = {
    "dopri5": replay,
    "rk4": lambda net: replay(net, method="rk4", dt=0.005),
    "euler": lambda net: replay(net, method="euler", dt=0.0025, input=lambda t: torch.sin(100 * t)),
    "noise": lambda net: replay(net, dt=0.0025, seed=1, **NOISY),
    "exponents": lambda net: exponents(net, dt=0.005),
    "gradient": lambda net: gradient(net, rtol=1e-2),
}
for _name, _work in ON_DEFERRED.items():
    for _form in ("current", "rate"):
        RUNS[f"deferred {_form} {_name}"] = lambda work=_work, form=_form: twice(work, deferred(form=form))


def modules():
    explored = ht.DeferredNetwork.random(ht.DeepHebbianRule(0.2, 1.5), 30, 1, explicit=4, batch=2, seed=3)
    sloped = {"activation": torch.nn.PReLU(init=0.6), "form": "rate"}
    return {
        "sparse": network(batch=2, form="rate", activation=ht.Erf(0.5)).to_sparse(0.5, seed=0),
        "deferred": explored,
        "threshold": network(post=ht.Step(0.0, 0.8), pre=ht.Step(0.0), activation=ht.ErfSigmoid(0.1, 0.5)),
        "projection": network(decorrelate=True, activation="linear"),
        "module as activation": network(**sloped),
        "layer": ht.nn.HebbianRNN(3, 12, 4, init="memory", nonlinearity=torch.nn.PReLU(init=0.6), seed=2),
    }


def results():
    net, rule = network(batch=2), ht.LagRule({1: 2})
    theory = ht.MeanField(rule, 0.2)
    options = {"threshold": 0.5, "method": "map", "precision": 0.5, "min_runs": 4, "seed": 0}
    try:
        ht.simulate(net, START, 0.5, max_steps=5)
    except ht.ConvergenceError as error:
        stopped = error
    return {
        "noisy run": ht.simulate(net, START, 0.0202, seed=1, **NOISY),  # it ends within a step
        "error": stopped,
        "lyapunov": ht.lyapunov_spectrum(net, START, 0.01, transient=0, k=2, seed=0),
        "fixed points": ht.find_fixed_points(net, 0 * START[None]),
        "capacity": ht.measure_capacity(rule, 3, 200, **options),
        "stimulus": ht.Stimulus(np.arange(3.0), 0.01),
        "mean field": theory,
        "recall": theory.recall(0.01),
        "steady state": ht.MeanField(rule, 0.2, activation=ht.Erf(3)).steady_state(),
        "law": ht.SpectralLaw(rule, 0.2, ht.GaussianCurrents(0.5, ht.Erf(0.5))),
        "functions": [getattr(ht, name) for name in sorted(FUNCTIONS)],
    }


FUNCTIONS = {
    "simulate",
    "lyapunov_spectrum",
    "find_fixed_points",
    "measure_capacity",
    "peak_overlap",
    "eigenvalues",
}


def interface(results):
    fields = {
        f"fields of {name}": [[field.name] for field in dataclasses.fields(result)]
        for name, result in results.items()
        if dataclasses.is_dataclass(result)
    }
    return cases.interface() | fields
