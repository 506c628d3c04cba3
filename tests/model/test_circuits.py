"""Populations, backgrounds, low-rank networks and separations. tests/cells/test_every_call.py takes them through every call."""

import pickle

import numpy as np
import pytest
import scipy
import torch
from torch.nn.utils import parametrize

import hebbtorch as ht
from tests.guard import LiveBytes
from tests.helpers import close, network, normal
from tests.paths import on_both, on_path

SHARES = {"E": 0.8, "I": 0.2}
MEAN, DISORDER = np.array([[3.0, -20], [4, -8]]), np.array([[0.3, 1], [0.6, 0.5]])


def wired(kind, net, keep, **options):
    return getattr(net, f"to_{kind}")(keep=keep, seed=0, **options)


def test_spread_and_means_follow_the_blocks():
    groups, values = (
        ht.Populations({"a": 0.5, "b": 0.2, "c": 0.3}),
        torch.tensor([[1.0, 2, 3]], requires_grad=True),
    )
    spread = groups.spread(values, 10)
    close(spread, [[1] * 5 + [2] * 2 + [3] * 3])
    close(torch.autograd.grad(spread.sum(), values)[0], [[5, 2, 3]])
    close(groups.means(np.arange(10.0)), [2, 5.5, 8])
    assert groups.slices(10)["b"] == slice(5, 7)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_each_block_has_its_share_of_the_rule_its_mean_and_its_disorder(kind):
    n, keep, receives, sends = 500, 0.4, np.array([1, -0.5]), np.array([0.7, 0])
    net, of = (
        network(n, 5, batch=2, background=(normal(n, n).relu() / n).to_sparse()),
        np.repeat([0, 1], [400, 100]),
    )
    groups = ht.Populations(SHARES, mean=MEAN, disorder=DISORDER, receives=receives, sends=sends)
    weight = wired(kind, net, keep, populations=groups).coupling().numpy()
    expected = np.outer(receives[of], sends[of]) * net.coupling().numpy() + MEAN[of][:, of] / n
    drawn = ((keep * weight - expected) * n**0.5 / DISORDER[of][:, of])[weight != 0]
    assert (weight != 0).mean() == pytest.approx(keep, abs=0.003)
    assert scipy.stats.kstest(drawn, "norm").pvalue > 0.01
    # Without disorder each survivor is exact, and Dale's law drops just those of the wrong sign.
    groups = ht.Populations(SHARES, mean=MEAN, receives=receives, sends=sends)
    free, lawful = (wired(kind, net, keep, populations=groups, dale=dale) for dale in (False, True))
    close(free.coupling(), expected / keep * (weight != 0))
    close(lawful.coupling(), free.coupling().numpy() * (free.coupling().numpy() * np.array([1, -1])[of] > 0))
    assert 0 < lawful.coupling().count_nonzero() < free.coupling().count_nonzero()
    assert kind == "dense" or lawful.synapses == lawful.coupling().count_nonzero()
    run = ht.simulate(pickle.loads(pickle.dumps(lawful)), net.patterns[:, 0], 0.02)
    close(
        run.population_rates[-1], torch.stack([part.mean(-1) for part in run.final.tanh().split(400, -1)], -1)
    )


def test_a_sparse_network_of_e_and_i_cells_has_its_outlier_and_its_bulk():
    groups = ht.Populations(SHARES, mean=[[5, -30]] * 2, receives=0)
    with LiveBytes() as live:
        net = network(2000, 1, dtype=torch.float32).to_sparse(0.05, populations=groups, dale=True, seed=0)
    assert live.peak < 60 * net.synapses
    close(net.values.unique(), [-0.3, 0.05], 1e-7)
    values = np.linalg.eigvals(net.coupling().numpy())
    values = values[np.abs(values).argsort()]
    assert values[-1] == pytest.approx(-2, abs=0.25)
    assert abs(values[-20]) == pytest.approx(1.378, rel=0.03)


def test_two_types_of_cell_have_the_radius_of_their_variances_largest_eigenvalue():
    groups = ht.Populations({"few": 0.2, "many": 0.8}, disorder=[[0.5, 3], [0.4, 0.5]], receives=0)
    net = network(1000, 1, dtype=torch.float32).to_dense(populations=groups, seed=0)
    close(ht.eigenvalues(net).abs().max(), 0.7816, 0.04)


def test_a_rank_one_network_of_two_populations_has_three_stable_states():
    size, drawn = 200_000, normal(2, 2, 200_000).float()
    variances, covariances = torch.tensor([[1.98], [0.02]]), torch.tensor([[-10], [4.5]])
    post = (variances.sqrt() * drawn[0]).view(1, -1)
    net = ht.LowRankNetwork(
        post, (covariances / variances).repeat_interleave(size)[None] * post + drawn[1].view(1, -1)
    )
    points = ht.find_fixed_points(net, torch.tensor([-7, -2.9, 0.1, 2.9, 7])[:, None] * post)
    found = (points.states @ post[0] / post.square().sum()).tolist()
    assert found == pytest.approx([-6.452, -2.866, 0, 2.866, 6.452], rel=0.01, abs=1e-4)
    assert points.unstable_directions.tolist() == [0, 1, 0, 1, 0]


def test_squared_overlaps_have_their_crosstalk_and_replay_five_patterns_for_each_neuron():
    options = {"num_patterns": 1000, "seed": 0, "activation": torch.sign, "tau": 1}
    squared, linear = (
        ht.HebbianNetwork.random(ht.LagRule({1: 1}), 200, separation=f, **options)
        for f in (torch.square, None)
    )
    patterns = squared.patterns
    many = ht.HebbianNetwork.random(ht.LagRule({1: 1}), 200, separation=torch.square, batch=10, **options)
    states = many.patterns.transpose(0, 1)
    assert (many(0, states) + states - states.roll(-1, 0)).var() == pytest.approx(3 * 1000 / 200**2, rel=0.03)
    recalled, lost = (
        ht.simulate(net, patterns[0], 999, method="map", save_every=1).overlaps.diagonal()
        for net in (squared, linear)
    )
    assert recalled.min() > 0.95 > 0.3 > lost[5:].max()


@pytest.mark.parametrize(("form", "distribution"), [("current", "rademacher"), ("rate", "gaussian")])
def test_low_rank_on_a_sparse_background_runs_compiled_and_is_never_written_out(form, distribution):
    """It is large enough for several stretches of neurons, for slices, and for patterns as bits."""
    n, background = (
        4500,
        scipy.sparse.random_array((4500, 4500), density=0.01, random_state=0, format="csr") / 30,
    )
    net = network(
        n, 6, batch=2, dtype=torch.float32, tau=1, form=form, distribution=distribution, background=background
    )

    def work():
        run = ht.simulate(net, net.patterns[:, 0], 2, method="rk4")
        return run, ht.lyapunov_spectrum(net, run, 0.5, transient=0, k=2, seed=0)

    with LiveBytes() as live:
        (compiled, exponents), (plain, expected) = on_both(work)
        edge = ht.eigenvalues(net, k=1)[1, 0].real
    assert live.largest < n * n / 20
    assert (compiled.stats.path, exponents.stats.path) == ("compiled", "compiled")
    close(compiled.final, plain.final, 1e-5)
    close(compiled.overlaps, plain.overlaps, 1e-5)
    close(exponents.exponents, expected.exponents, 1e-4)
    patterns, mixing = net.patterns[1].double().numpy(), net.rule.matrix(6).numpy()
    operator = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda v: background @ v + mixing @ (patterns @ v) @ patterns / n
    )
    close(edge, scipy.sparse.linalg.eigs(operator, 1, which="LR")[0].real.max(), 1e-4)


@pytest.mark.parametrize("path", ["compiled", "plain"])
@pytest.mark.parametrize("trained", ["post", "pre", "background"])
def test_gradients_reach_one_part_alone(path, trained):
    parts = {
        "post": normal(2, 3, 12),
        "pre": normal(3, 12, seed=1),
        "background": normal(12, 12, seed=2).relu() / 4,
    }
    net = ht.LowRankNetwork(**parts | {"background": parts["background"].to_sparse()}, tau=1)
    getattr(net, trained).requires_grad_()
    parts[trained].requires_grad_()
    written = ht.DenseNetwork(parts["post"].mT @ parts["pre"] / 12 + parts["background"], tau=1)
    with on_path(path):
        runs = [ht.simulate(each, normal(12), 1, method="rk4") for each in (net, written)]
        sum(run.final.square().sum() for run in runs).backward()
    (gradient,) = [each.grad for each in net.parameters() if each.grad is not None]
    assert runs[0].stats.path == path
    close(
        gradient, parts[trained].grad[parts[trained] != 0] if trained == "background" else parts[trained].grad
    )


def test_gradients_pass_through_a_separation_and_its_jacobian():
    def results(beta):
        net = network(8, 3, tau=1, distribution="gaussian", separation=lambda m: (beta * m).tanh())
        return ht.simulate(net, normal(8), 0.3, method="rk4").final, ht.eigenvalues(net, normal(8)).real[0]

    assert torch.autograd.gradcheck(results, torch.tensor(1.5, dtype=torch.float64, requires_grad=True))


def test_a_state_dict_and_a_pickle_hold_both_parts():
    first, second = (
        ht.LowRankNetwork(
            normal(2, 9, seed=k), normal(2, 9), background=normal(9, 9, seed=k).relu().to_sparse()
        )
        for k in (1, 2)
    )
    second.load_state_dict(first.state_dict())
    close(
        pickle.loads(pickle.dumps(second)).coupling(),
        normal(2, 9, seed=1).T @ normal(2, 9) / 9 + normal(9, 9, seed=1).relu(),
    )
    close(first.to_dense().overlaps(normal(9)), normal(2, 9) @ normal(9).tanh() / 9)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_training_under_dale_keeps_each_senders_sign(kind):
    groups = ht.Populations(SHARES, mean=MEAN)
    net, signs = (
        wired(kind, network(40, 2), 0.7, populations=groups, dale=True),
        groups.spread(groups.signs, 40),
    )
    before = net.coupling().clone()
    name, own = ("weight", signs) if kind == "dense" else ("values", signs[net.columns])
    parametrize.register_parametrization(net, name, ht.nn.Dale(own))
    close(net.coupling(), before, 0)
    optimizer = torch.optim.Adam(net.parametrizations.requires_grad_().parameters(), 0.3)
    for _ in range(4):
        optimizer.zero_grad()
        ht.simulate(net, normal(40), 0.01, method="rk4").final.square().sum().backward()
        optimizer.step()
    assert (net.coupling() - before).abs().max() > 0.2
    assert torch.equal(net.coupling().sign(), before.sign())


def separated():
    return network(10, 2, separation=torch.square)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ht.Populations({"E": 0.8, "I": 0.3}), "add up to 1.1"),
        (lambda: ht.Populations({"E": 1.2, "I": -0.2}), r"shares\['I'\]"),
        (lambda: ht.Populations([0.8, 0.2]), "name: share"),
        (lambda: ht.Populations(SHARES, mean=[1, 2]), r"mean has shape \(2,\)"),
        (lambda: ht.Populations(SHARES, disorder=-1), "disorder=-1"),
        (lambda: ht.Populations(SHARES, sends=torch.ones(2, requires_grad=True)), "none would reach it"),
        (lambda: ht.Populations(SHARES).spread([1, 2, 3], 10), "2 populations"),
        (
            lambda: network(2, 1).to_dense(populations=ht.Populations(SHARES)),
            "none is left for the population 'I'",
        ),
        (lambda: network().to_dense(dale=True), "Pass populations="),
        (
            lambda: network().to_sparse(
                0.5, dale=True, populations=ht.Populations(SHARES, mean=[[1, -1], [1, 1]])
            ),
            "'I'.*mixed signs",
        ),
        (lambda: network().to_dense(dale=True, populations=ht.Populations(SHARES)), "no sign"),
        (lambda: ht.simulate(network(), normal(120), 0.01, record="population_rates"), "needs populations"),
        (lambda: network(background=torch.eye(3)), r"background has shape \(3, 3\)"),
        (lambda: network(background=torch.ones(3, 120).to_sparse()), r"background has shape \(3, 120\)"),
        (lambda: network(4, batch=(2, 2), background=torch.ones(2, 4, 4)), "one such matrix for each"),
        (lambda: ht.LowRankNetwork(torch.ones(2, 5), torch.ones(5, 2)), r"pre has \(5, 2\)"),
        (
            lambda: ht.DeferredNetwork.random(ht.LagRule({1: 1}), 10, 1, separation=torch.square),
            "takes no separation",
        ),
        (lambda: network(separation="power"), "not a function"),
        (lambda: network(separation=lambda m: m.sum(-1)), "their shape"),
        (lambda: network(separation=lambda m: m.softmax(0)), "mixes the members"),
        (lambda: separated().coupling(), "needs a fixed J"),
        (lambda: separated().to_sparse(0.5), "needs a fixed J"),
        (lambda: ht.eigenvalues(separated()), "Pass a state"),
        (lambda: ht.nn.Dale([1, 0.5]), "1 and −1"),
        (lambda: ht.nn.Dale([1, -1])(torch.ones(5)), "net.columns"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
