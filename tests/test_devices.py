"""Every public call runs under the stray-device guard, and gives the same on a GPU where there is one."""

import functools

import numpy as np
import pytest
import torch

import hebbtorch as ht
from tests.command import call
from tests.guard import guard
from tests.helpers import close, network, normal
from tests.paths import on_path

STATE = normal(2, 40).numpy()
TIMES = np.linspace(0, 1, 9)
RULE = ht.DeepHebbianRule(0.3, 1)


def run(net, **options):
    return ht.simulate(net, STATE, 0.03, **options)


def measures(net):
    r = run(net, record=["overlaps", "states", {"mean": lambda t, r: r.mean(-1)}])
    summaries = [each(r.overlaps, r.times) for each in (ht.peak_overlap, ht.replay_period, ht.decay_time)]
    return [*summaries, *ht.autocorrelation(r.states, r.times), ht.trajectory_distance(r.states, r.final)]


def theory(net):
    law = ht.SpectralLaw(net.rule, 0.5, net.gains(STATE)[0])
    w = torch.tensor([0.0, 0.5j], device=net.device)
    numbers = [
        law.right_edge(),
        law.spectral_radius(),
        law.margin(),
        law.zero_fraction(),
        law.unstable_fraction(),
    ]
    return [
        *numbers,
        law.boundary().outer[0].abs().max(),
        law.contains(w),
        law.green(w + 1),
        law.density(w),
        law.eigenvector_correlator(w),
    ]


def other_laws(net):
    variance = torch.tensor(0.5, device=net.device)
    law = ht.SpectralLaw.from_symbol(net.rule.symbol(TIMES), 0.5, ht.GaussianCurrents(variance))
    return [law.right_edge(), law.gains.moment(2), ht.critical_gamma(0.5, gains=law.gains)]


def gradient(net):
    net.requires_grad_()
    return torch.autograd.grad(
        run(net).overlaps.sum() + ht.SpectralLaw(net.rule, 0.5).right_edge(), [*net.parameters()]
    )


def sparse(net):
    options = {"form": "rate", "activation": ht.Erf(0.5), "post": ht.Step(0), "decorrelate": True}
    diluted = ht.HebbianNetwork(net.patterns, net.rule, **options).to_sparse(0.5, seed=0).requires_grad_()
    correlations = run(diluted, record="correlations").correlations
    return [correlations, *torch.autograd.grad(correlations.sum(), diluted.values), diluted.weight.to_dense()]


def deferred(net):
    lazy = ht.DeferredNetwork(net.patterns, net.rule, 30, seed=0)
    top = ht.lyapunov_spectrum(lazy, STATE, 0.02, transient=0.01, k=1, seed=0)
    return [run(lazy).overlaps, top.exponents, lazy.state_dict()["hidden.1.left"]]


def circuits(net):
    groups = ht.Populations({"E": 0.8, "I": 0.2}, mean=[[1, -5], [1, -3]], disorder=0.3)
    wired = [
        convert(keep=0.5, populations=groups, dale=True, seed=0) for convert in (net.to_dense, net.to_sparse)
    ]
    summed = ht.LowRankNetwork(net.patterns, net.patterns, background=wired[1].weight, separation=torch.tanh)
    linear = ht.LowRankNetwork(net.patterns, net.patterns, background=wired[1].weight).to_sparse(0.5, seed=1)
    return [
        *(run(each).population_rates for each in wired),
        ht.eigenvalues(summed, STATE).real,
        run(linear).final,
    ]


def cells(net):
    cell = ht.cells.Depressing(
        ht.cells.Adapting(ht.cells.Rate("sigmoid", gain=np.linspace(1, 2, 40)), 0.5, 3), 0.1, 2
    )
    other = ht.HebbianNetwork(net.patterns, net.rule, cell=cell)
    top = ht.lyapunov_spectrum(other, STATE, 0.02, transient=0.01, k=2, seed=0)
    noisy = run(other, method="euler", noise={"adaptation": np.ones(40)}, seed=0)
    return [
        top.exponents,
        noisy.final,
        ht.eigenvalues(other, STATE).real,
        ht.find_fixed_points(other, top.final[None]).states,
    ]


def capacities(net):
    rule, options = ht.LagRule({1: 2}).to(net.device), {"threshold": 0.5, "method": "map"}
    networks = functools.partial(ht.DeferredNetwork.random, dtype=net.dtype, device=net.device)
    found = ht.measure_capacity(rule, 3, 200, precision=0.5, min_runs=4, networks=networks, seed=0, **options)
    return [ht.capacity(rule, 3, **options), found.capacity, found.peaks]


CALLS = {
    "model": lambda net: [
        net.coupling(),
        net(0, STATE),
        net.overlaps(STATE),
        net.gains(STATE),
        net.rule.matrix(3),
    ],
    "dense": lambda net: [run(net.to_dense(keep=0.5, self_couplings=False, seed=0)).overlaps],
    "sparse": sparse,
    "deferred": deferred,
    "circuits": circuits,
    "cells": cells,
    "capacity": capacities,
    "mean field": lambda net: [ht.MeanField(net.rule, 0, disorder=1.5).recall(0.01).overlaps],
    "own matrix": lambda net: [
        run(ht.HebbianNetwork(net.patterns, np.eye(5), activation=torch.sin)).overlaps
    ],
    "open": lambda net: [run(ht.HebbianNetwork(net.patterns, ht.LagRule({1: 1}), cyclic=False)).overlaps],
    "dopri5": lambda net: [run(net, input=0.1).overlaps, run(net).times],
    "rk4": lambda net: [run(net, method="rk4", input=torch.sin).overlaps],
    "noise": lambda net: [run(net, method="euler", noise=0.1, seed=0).overlaps],
    "measures": measures,
    "eigenvalues": lambda net: [ht.eigenvalues(net, STATE).real, ht.eigenvector_overlaps(net, STATE)[1]],
    "growth": lambda net: [
        ht.transient_growth(net, [0.01], STATE),
        ht.transient_growth(net.to_dense(), [0.01]),
    ],
    "lyapunov": lambda net: [
        ht.lyapunov_spectrum(each, STATE, 0.02, transient=0.01, k=k, seed=0).exponents
        for each, k in ((net, None), (net, 1), (net.to_dense(), 3))
    ],
    "fixed points": lambda net: [
        ht.find_fixed_points(each, 0.01 * STATE[None]).states for each in (net, net.to_dense())
    ],
    "theory": theory,
    "other laws": other_laws,
    "gradient": gradient,
}


def make(device):
    return network(40, 5, batch=2, device=device).to(device)


@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_on_the_default_device(name):
    with guard():
        results = CALLS[name](make("cpu"))
    assert all(result.is_cpu for result in results)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.cuda
@pytest.mark.parametrize("name", CALLS)
def test_cuda_agrees_with_the_cpu(name):
    for on_gpu, on_cpu in zip(CALLS[name](make("cuda")), CALLS[name](make("cpu")), strict=True):
        assert on_gpu.is_cuda
        close(on_gpu, on_cpu, 1e-6)


def test_the_guard_itself_notices_a_stray_tensor():
    with pytest.raises(AssertionError, match="without device"), guard():
        torch.ones(2, device="cpu") + torch.ones(2)


@pytest.mark.parametrize(
    "overrides",
    [
        "task=recall task.duration=0.02 network=dense network.keep=0.5",
        "task=recall task.duration=0.02 network.sequences=2",
        "task=spectrum task.grid=4 task.current_variance=1",
        "task=lyapunov task.duration=0.02 task.transient=0 task.cue=null",
        "task=fixed_points task.duration=0.01 task.guesses=2",
    ],
)
def test_tasks_pass_the_guard(tmp_path, overrides):
    with guard():
        assert (
            call(
                tmp_path,
                *overrides.split(),
                "network.neurons=40",
                "network.alpha=0.5",
                "network.batch=2",
                "device=cpu",
            )
            is None
        )


@pytest.mark.parametrize(
    "work",
    [
        lambda net, duration: ht.simulate(net, STATE, duration, method="rk4", input=torch.sin),
        lambda net, duration: ht.simulate(net, STATE, duration, method="euler", noise=0.1, seed=0),
        lambda net, duration: ht.lyapunov_spectrum(net, STATE, duration, transient=0, seed=0),
    ],
)
def test_fixed_steps_read_nothing_back(work):
    net, reads = make("cpu"), []
    for duration in (0.01, 0.05):
        with guard() as watch:
            work(net, duration)
        reads.append(watch.host_reads)
    assert reads[0] == reads[1]


@on_path("plain")
def test_adaptive_steps_read_back_once_each():
    net, surplus = make("cpu"), []
    for duration in (0.01, 0.2):
        with guard() as watch:
            stats = ht.simulate(net, STATE, duration).stats
        surplus.append(watch.host_reads - stats.steps - stats.rejected)
    assert surplus[0] == surplus[1]
