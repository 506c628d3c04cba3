"""Every cell on every coupling goes through every call, against SciPy and a numerical Jacobian."""

import copy
import itertools
import pickle

import numpy as np
import pytest
import scipy
import torch

import hebbtorch as ht
from hebbtorch import _seeding
from hebbtorch.couplings import choice
from hebbtorch.spectra import by_autograd, growth, of_cells, rightmost
from tests.cells.examples import EXAMPLES, N, derivative, numerical_jacobian
from tests.guard import LiveBytes, guard
from tests.helpers import close, network, normal

P, DRIVE = 4, normal(N, seed=1).numpy() / 2


class Memory:
    """The field of a separation that mixes the overlaps, as something that `@` applies."""

    shape = (N, N)

    def __init__(self, net, background):
        self.patterns, self.mixing, self.background = (
            net.patterns[1].numpy(),
            net.rule.matrix(net.num_patterns).numpy(),
            background,
        )

    def __matmul__(self, rates):
        weights = np.exp(self.patterns @ rates / N)
        return self.patterns.T @ self.mixing @ (weights / weights.sum()) + self.background @ rates


CIRCUITS = {  # the number of patterns, whether there is a separation, and the background
    "sparse background": (
        P,
        False,
        scipy.sparse.csr_array(normal(N, N, seed=3).numpy() / 8 * (normal(N, N).numpy() > 0)),
    ),
    "dense backgrounds": (P, False, normal(2, N, N, seed=3).numpy() / 12),
    "separated": (P, True, None),
    "separated, many patterns": (N + 3, True, None),
    "separated on a background": (
        P,
        True,
        scipy.sparse.random_array((N, N), density=0.3, random_state=0) / 8,
    ),
}


class Case:
    """Two networks, of which the second is checked. A hook that does nothing makes calls follow `forward`."""

    def __init__(self, name, storage):
        self.example, self.storage = EXAMPLES[name], storage
        count, is_separated, background = CIRCUITS.get(storage, (P, False, None))
        options = {
            "background": background,
            "separation": (lambda m: m.softmax(-1)) if is_separated else None,
        }
        self.net = network(
            N, count, gamma=0.8, batch=2, tau=1, distribution="gaussian", cell=self.example.make(), **options
        )
        if storage in ("dense", "sparse"):
            self.net = getattr(self.net, f"to_{storage}")(keep=0.6, seed=0)
        if storage == "hooked":
            self.net.register_forward_hook(lambda *_: None)
        self.size, self.has_low_rank = (
            self.net.state_size,
            self.example.low_rank and storage in ("hebbian", "separated"),
        )
        if is_separated:
            self.weight = Memory(self.net, np.zeros((N, N)) if background is None else background)
        elif background is not None:
            patterns = self.net.patterns[1].numpy()
            added = background.toarray() if background.ndim == 2 else background[1]
            self.weight = patterns.T @ self.net.rule.matrix(P).numpy() @ patterns / N + added
        else:
            self.weight = self.net.coupling()[1].numpy()
        self.state = (
            np.repeat(list(self.net.cell.variables.values()), N) + normal(self.size, seed=2).numpy() / 3
        )

    def derivative(self, state, drive=DRIVE):
        return derivative(self.example, self.weight, state, drive)

    def jacobian(self, state, drive=DRIVE):
        return numerical_jacobian(lambda x: self.derivative(x, drive), state)


CASES = [
    *itertools.product(EXAMPLES, ["hebbian", "dense", "sparse", "hooked"]),
    *itertools.product(["adapting", "two paths", "depressing"], CIRCUITS),  # one of each kind of Jacobian
]


# Tests by products alone take long, so in those each cell and each storage comes about once.
BY_PRODUCTS = [
    *zip(EXAMPLES, itertools.cycle(["hooked", "hebbian", "sparse", "dense"])),
    *zip(itertools.cycle(["adapting", "two paths", "depressing"]), CIRCUITS),
]

# The test of the spectra checks the Jacobian in every case. Calls that build on it take each cell with its patterns
# and with one other storage, and each circuit once.
BY_JACOBIAN = list(dict.fromkeys([*((name, "hebbian") for name in EXAMPLES), *BY_PRODUCTS]))
BY_JACOBIAN += [(name, "dense") for name, storage in BY_PRODUCTS if storage == "hebbian"]


@pytest.fixture(params=CASES, ids=", ".join)
def case(request):
    return Case(*request.param)


def same_values(actual, expected, tolerance):
    """One to one, so that each value must also occur as often."""
    gaps = np.abs(np.asarray(actual)[:, None] - expected)
    assert gaps.shape[0] == gaps.shape[1]
    assert gaps[scipy.optimize.linear_sum_assignment(gaps)].max() < tolerance


def rounding(case):
    """NumPy scatters the double eigenvalue of two equal filter stages by the square root of its precision."""
    return 1e-4 if "synapse" in case.net.cell.variables else 1e-7


def test_a_run_and_its_records_match_scipy(case):
    changing = case.storage in (
        "sparse",
        "hooked",
    )  # a constant input lets the others use the savings of rank P

    def drive(t):
        return DRIVE * np.cos(float(t) * changing)

    names = list(case.net.cell.variables)
    options = {"input": drive if changing else DRIVE, "rtol": 1e-9, "atol": 0}
    with guard():
        run = ht.simulate(case.net, case.state, 2, **options)
    full = ht.simulate(case.net, case.state, 2, record=["rates", "correlations", *names], **options)
    states = scipy.integrate.solve_ivp(
        lambda t, x: case.derivative(x, drive(t)),
        (0, 2),
        case.state,
        "DOP853",
        run.times,
        rtol=1e-11,
        atol=1e-13,
    ).y.T
    variables, patterns = states.reshape(len(states), -1, N).swapaxes(0, 1), case.net.patterns[1].numpy()
    rates = case.example.rate(*variables)
    close(case.net(0, case.state, input=DRIVE)[1], case.derivative(case.state))
    close(run.final[1], states[-1], 1e-7)
    close(run.overlaps[:, 1], rates @ patterns.T / N, 1e-7)
    close(run.variance[:, 1], variables[0].var(-1), 1e-7)
    close(full.rates[:, 1], rates, 1e-7)
    close(full.correlations[:, 1], np.corrcoef(rates, patterns)[: len(rates), len(rates) :], 1e-6)
    close(torch.stack([full[name][:, 1] for name in names]), variables, 1e-7)
    close(torch.stack(list(case.net.split(run.final[1]).values())), variables[:, -1], 1e-7)


def test_spectra_are_those_of_a_numerical_jacobian(case):
    jacobian, options = case.jacobian(case.state), {"input": DRIVE}
    values, left, right = scipy.linalg.eig(jacobian + np.eye(case.size), left=True)
    with guard():
        found, first = (ht.eigenvalues(case.net, case.state, k=k, **options)[1] for k in (None, 3))
        reduced, overlaps = (part[1] for part in ht.eigenvector_overlaps(case.net, case.state, **options))
        norms = ht.transient_growth(case.net, [0, 0.7, 4], case.state, **options)[:, 1]
        at_rest = ht.eigenvalues(case.net, {} if isinstance(case.weight, Memory) else None)[1]
    same_values(found, values, rounding(case))
    close(first, found[:3])
    close(norms, [np.linalg.norm(scipy.linalg.expm(t * jacobian), 2) for t in (0, 0.7, 4)], 1e-9)
    assert len(reduced) == case.size // N * (P if case.has_low_rank else N)
    gaps = np.abs(reduced.numpy()[:, None] - values)
    simple = np.sort(gaps)[:, 1] > 1e-3
    assert simple.sum() >= P
    close((overlaps * np.abs((left.conj() * right).sum(0))[gaps.argmin(1)] ** 2)[simple], 1, rounding(case))
    rest = np.repeat(list(case.net.cell.variables.values()), N)
    same_values(at_rest, np.linalg.eigvals(case.jacobian(rest, 0.0)) + 1, rounding(case))


@pytest.fixture
def products_only(monkeypatch):
    """Makes these small Jacobians count as large, and forbids their matrices."""
    for module in (of_cells, by_autograd):
        monkeypatch.setattr(module, "MAX_DIRECT_SIZE", 0)
    monkeypatch.setattr(choice, "_MAX_DIRECT", 0)
    monkeypatch.setattr(rightmost, "_MAX_AS_LAST_RESORT", 0)
    monkeypatch.setattr(rightmost, "_RESTARTS_IN_THE_BULK", 300)
    monkeypatch.setattr(growth, "_MAX_EXPONENTIATED", 0)


@pytest.mark.usefixtures("products_only")
@pytest.mark.parametrize("case", BY_PRODUCTS, indirect=True, ids=", ".join)
def test_products_alone_give_the_rightmost_eigenvalue(case):
    jacobian = case.jacobian(case.state)
    with guard():
        found = ht.eigenvalues(case.net, case.state, k=1, input=DRIVE)
    close(found[1, 0].real, np.linalg.eigvals(jacobian).real.max() + 1, 1e-7)


@pytest.mark.usefixtures("products_only")
@pytest.mark.parametrize(
    ("name", "storage"), [("depressing", "hebbian"), ("rate", "sparse"), ("two paths", "hooked")]
)
def test_products_alone_give_the_growth(name, storage):
    case = Case(name, storage)
    with guard():
        norms = ht.transient_growth(case.net, [0, 1], case.state, input=DRIVE)
    close(norms[:, 1], [1, np.linalg.norm(scipy.linalg.expm(case.jacobian(case.state)), 2)], 1e-8)


@pytest.mark.parametrize(
    ("case", "large"),
    [*((each, False) for each in BY_JACOBIAN), *((each, True) for each in BY_PRODUCTS)],
    indirect=["case"],
    ids=str,
)
def test_fixed_points_solve_the_equations_and_know_their_stability(case, large, request):
    if large:
        request.getfixturevalue("products_only")
    guess = scipy.optimize.fsolve(case.derivative, case.state, fprime=case.jacobian, xtol=1e-12)
    assert np.abs(case.derivative(guess)).max() < 1e-10
    with guard():
        points = ht.find_fixed_points(case.net, [guess + 0.01, guess - 0.01], input=DRIVE)
    real = np.linalg.eigvals(case.jacobian(guess)).real + 1
    assert points.converged[:, 1].all()
    assert points.distinct[:, 1].tolist() == [True, False]
    close(points.states[0, 1], guess, 1e-8)
    close(points.right_edge[0, 1], real.max(), 1e-7)
    assert points.unstable_directions[0, 1] == (real > 1).sum()


@pytest.mark.parametrize("case", BY_JACOBIAN, indirect=True, ids=", ".join)
def test_the_exponents_of_euler_steps_are_those_of_a_qr_on_the_numerical_jacobian(case):
    """From the same vectors they agree exactly. In reduced coordinates the total does, and partial means come close."""
    is_reduced = case.example.low_rank and case.storage != "hooked"
    drawn = _seeding.sample(_seeding.gaussian, 0, "tangents", (2,), (case.size,) * 2, case.net.patterns)
    state, basis, logs = case.state, np.linalg.qr(drawn[1].mT.numpy())[0], 0
    h, steps = 0.4, 150 if is_reduced else 10
    for step in range(2 * steps):
        basis, upper = np.linalg.qr(basis + h * case.jacobian(state) @ basis)
        state = state + h * case.derivative(state)
        logs = logs + np.log(np.abs(upper.diagonal())) * (step >= steps)
    span = h * steps
    options = {"transient": span, "method": "map", "dt": h, "qr_every": 2 * h, "input": DRIVE, "seed": 0}
    found = ht.lyapunov_spectrum(case.net, case.state, span, **options)
    expected, counts = np.sort(logs / span)[::-1], np.arange(1, case.size + 1)
    close(found.final[1], state, 1e-8)
    close(found.exponents[1].sum(), expected.sum(), 1e-8)
    close(
        found.exponents[1].cumsum(0).numpy() / counts,
        expected.cumsum() / counts,
        0.03 if is_reduced else 1e-8,
    )


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_deferred_network_runs_as_the_matrix_that_it_reveals_afterwards(name):
    example = EXAMPLES[name]
    rule, options = ht.DeepHebbianRule(0.2, 0.8), {"transient": 1, "k": 2, "dt": 0.2, "seed": 0}
    net = ht.DeferredNetwork.random(
        rule, N, 0.5, explicit=3, seed=0, tau=1, dtype=torch.float64, cell=example.make()
    )
    with guard():
        run, top = (
            ht.simulate(net, net.patterns[0], 1, rtol=1e-8),
            ht.lyapunov_spectrum(net, net.patterns[0], 2, **options),
        )
    twin = copy.deepcopy(net)
    twin.cell = ht.cells.Current("linear")
    weight = (twin(0, torch.eye(N, dtype=torch.float64)) + torch.eye(N)).mT
    start = np.concatenate([net.patterns[0], np.repeat(list(net.cell.variables.values())[1:], N)])
    exact = scipy.integrate.solve_ivp(
        lambda _, x: derivative(example, weight.numpy(), x), (0, 1), start, rtol=1e-10, atol=1e-12
    )
    close(run.final, exact.y[:, -1], 1e-6)
    stored = ht.DenseNetwork(weight, tau=1, cell=example.make())
    close(top.exponents, ht.lyapunov_spectrum(stored, net.patterns[0], 2, **options).exponents, 1e-7)


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_layer_takes_euler_steps_of_the_cell(name):
    example, x = EXAMPLES[name], normal(7, 2, 3)
    layer = ht.nn.HebbianRNN(3, N, P, cell=example.make(), step=0.25, seed=0, dtype=torch.float64)
    output, last = layer(x)
    weight, state = (
        layer.network.coupling().detach().numpy(),
        np.repeat(list(layer.network.cell.variables.values()), N),
    )
    for drive in (x[:, 1] @ layer.input_weight.mT).detach().numpy():
        state = state + 0.25 * derivative(example, weight, state, drive)
    close(last[0, 1], state)
    close(output[-1, 1], example.rate(*state.reshape(-1, N)))
    close(layer(x[2:], layer(x[:2])[1])[0], output[2:])
    close(layer(x[:, 1])[0], output[:, 1])
    output.square().sum().backward()
    assert all(each.grad.any() for each in layer.parameters())


@pytest.mark.parametrize("name", EXAMPLES)
def test_gains_are_the_response_of_the_output_to_a_slow_field(name):
    case = Case(name, "hebbian")
    example, variables = case.example, case.state.reshape(-1, N)
    field = case.weight @ (example.output or example.rate)(*variables) + DRIVE

    def equations(field, state):
        return np.concatenate(example.equations(field, *state.reshape(-1, N)))

    own = numerical_jacobian(lambda state: equations(field, state), case.state)
    driven = numerical_jacobian(lambda given: equations(given, case.state), field)
    sent = numerical_jacobian(
        lambda state: (example.output or example.rate)(*state.reshape(-1, N)), case.state
    )
    close(case.net.gains(case.state, input=DRIVE)[1], -(sent @ np.linalg.solve(own, driven)).diagonal(), 1e-9)


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_cell_survives_pickling_and_serves_networks_of_both_precisions(name):
    net = network(N, P, cell=EXAMPLES[name].make())
    single = network(N, P, cell=net.cell, dtype=torch.float32)
    expected = ht.simulate(net, net.patterns[0], 0.02, method="rk4").final
    close(
        ht.simulate(pickle.loads(pickle.dumps(net)), net.patterns[0], 0.02, method="rk4").final, expected, 0
    )
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            final = ht.simulate(single, net.patterns[0], 0.02).final
            assert (final.dtype, ht.eigenvalues(single, final).dtype) == (torch.float32, torch.complex64)
        close(final, expected, 1e-3)


@pytest.mark.parametrize("name", ["adapting", "adapting rate"])
def test_a_large_network_gives_its_rightmost_eigenvalues_and_top_exponent_without_a_large_matrix(name):
    net = network(3000, 12, c=0, tau=1, cell=EXAMPLES[name].make())
    with LiveBytes() as live:
        found = ht.eigenvalues(net, 1e-9 * net.patterns[0] + 1e-5 * normal(3000), k=3)
        top = ht.lyapunov_spectrum(net, {}, 20, transient=30, k=1, dt=0.25, seed=0).exponents
    assert live.largest <= 50 * net.state_size
    # At rest each eigenvalue λ of J gives the two roots of (1 + s − λ)(1 + 3s) + 0.5.
    values = ht.eigenvalues(network(3000, 12, c=0), reduced=True).numpy()
    roots = np.concatenate([np.roots([3, 4 - 3 * value, 1.5 - value]) for value in values])
    close(found.real, np.sort(roots.real)[::-1][:3] + 1, 1e-6)
    close(top, [roots.real.max()], 0.03)


def test_eigenvalues_in_the_crowd_of_the_neurons_own_come_with_their_accuracy(monkeypatch):
    net = network(
        1200, 4, tau=1, distribution="gaussian", cell=ht.cells.Current(timescale=np.linspace(0.5, 2, 1200))
    )
    exact = ht.eigenvalues(net)[:6]
    assert exact[0].real > 0.6 > 0.501 > exact[1].real
    close(ht.eigenvalues(net, k=6).real, exact.real, 1e-9)  # small enough for the matrix, as a last resort
    monkeypatch.setattr(rightmost, "_MAX_AS_LAST_RESORT", 0)
    monkeypatch.setattr(rightmost, "_RESTARTS_IN_THE_BULK", 1)
    close(ht.eigenvalues(net, k=1).real, exact[:1].real, 1e-9)
    with pytest.warns(RuntimeWarning, match="right to about 0.01"):
        found = ht.eigenvalues(net, k=6)
    close(found[0].real, exact[0].real, 1e-9)
    close(found.real, exact.real, 0.002)
