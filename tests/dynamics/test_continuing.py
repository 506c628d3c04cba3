"""Runs in pieces, and runs that end early."""

import dataclasses
import pickle

import pytest
import torch

import hebbtorch as ht
from tests.helpers import close, network, normal

NOISY = {"method": "euler", "noise": 1.0, "seed": 0}
SOLVERS = [
    {"rtol": 1e-10, "atol": 0},
    {"method": "rk4"},
    NOISY,
    {"method": "map", "dt": 0.005, "noise": 0.1, "seed": 1},
]


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("drive", [None, lambda t: torch.sin(80 * t), ht.Stimulus(normal(30, 120), 0.0037)])
def test_pieces_have_the_records_of_one_long_run(options, drive):
    net, start = network(batch=2), normal(120)
    whole, pieces = ht.simulate(net, start, 0.1, input=drive, **options), []
    for duration in (0.03, 0.01, 0.06):
        start = pickle.loads(pickle.dumps(ht.simulate(net, start, duration, input=drive, **options)))
        pieces.append(start)
    for name in ("times", "overlaps"):
        joined = torch.cat([getattr(piece, name)[k > 0 :] for k, piece in enumerate(pieces)])
        close(joined, getattr(whole, name), 1e-8)


@pytest.mark.parametrize("piece", [0.001, 0.00123, 0.0002])
@pytest.mark.parametrize("seed", [0, None])
def test_fifty_pieces_have_the_noise_of_the_whole_even_if_they_end_between_steps(piece, seed):
    net = network(4000, 1, c=0, gamma=0)
    whole, run = (ht.simulate(net, torch.zeros(4000), count * piece, **NOISY) for count in (50, 1))
    for _ in range(49):
        run = ht.simulate(net, run, piece, **NOISY | {"seed": seed})
    assert run.clock == pytest.approx(50 * piece, rel=1e-13)
    assert (run.final - whole.final).std() < (1e-12 if piece == 0.001 else 0.04)


def test_a_run_can_be_continued_twice_and_another_seed_branches():
    net = network(c=0, gamma=0)
    first = ht.simulate(net, torch.zeros(120), 0.1, **NOISY | {"seed": None})
    same, again, other = (
        ht.simulate(net, first, 0.1, **NOISY | {"seed": seed}).final for seed in (None, None, 1)
    )
    assert torch.equal(same, again)
    for unrelated in (same, ht.simulate(net, torch.zeros(120), 0.1, **NOISY | {"seed": 1}).final):
        assert (other - unrelated).std() > 1


def test_a_quiet_piece_keeps_the_stream_and_a_larger_batch_gets_its_own():
    net = network(c=0, gamma=0)
    first = ht.simulate(net, torch.zeros(120), 0.1, **NOISY)
    later = ht.simulate(net, ht.simulate(net, first, 0.3), 0.1, **NOISY)
    assert (later.final - first.final).std() > 1
    wide = ht.simulate(net, first, 0.1, input=torch.zeros(2, 1), **NOISY).final
    assert (wide[0] - wide[1]).std() > 1


def test_a_diverged_member_stays_so_with_no_second_warning():
    net = ht.DenseNetwork(torch.ones(1, 1, dtype=torch.float64), activation=torch.square)
    with pytest.warns(RuntimeWarning, match="diverged"):
        first = ht.simulate(net, [[0.5], [3.0]], 0.01)
    more = ht.simulate(net, first, 0.01)
    assert more.ok.tolist() == [True, False]
    close(more.final[:, 0], [1 / (1 + torch.e**2), torch.nan], 1e-5)


def test_gradients_pass_through_a_continued_run():
    net = network().requires_grad_()
    runs = [
        ht.simulate(net, start, time, **NOISY) for start, time in ((normal(120), 0.02), (normal(120), 0.05))
    ]
    runs[0] = ht.simulate(net, runs[0], 0.03, **NOISY)
    close(*(torch.autograd.grad(run.final.square().sum(), net.rule.gamma)[0] for run in runs), 1e-8)


def test_a_run_without_its_clock_goes_on_from_its_last_time():
    net = network(dtype=torch.float32)
    old = dataclasses.replace(ht.simulate(net, normal(120), 0.07), clock=None)
    assert ht.simulate(net, old, 0.01).clock == 0.08


def test_exponents_go_on_from_a_run():
    net, options = network(), {"method": "euler", "dt": 0.001, "input": torch.cos, "noise": 0.2, "seed": 0}
    found = ht.lyapunov_spectrum(
        net, ht.simulate(net, normal(120), 0.03, **options), 0.05, transient=0.02, **options
    )
    close(found.final, ht.simulate(net, normal(120), 0.1, **options).final)


def test_a_run_of_another_size_is_named():
    run = ht.simulate(network(50, batch=2), normal(50), 0.01)
    with pytest.raises(ValueError, match="initial is a run of 50 neurons, but the network has 120"):
        ht.simulate(network(), run, 0.01)
    with pytest.raises(ValueError, match="initial has batch shape"):
        ht.simulate(network(50, batch=3), run, 0.01)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("checkpoint", [False, True])
def test_until_ends_at_the_first_true_record_and_the_run_can_go_on(options, checkpoint):
    net, asked = network().requires_grad_(checkpoint), []
    whole = ht.simulate(net, net.patterns[0], 0.12, record="states", **options)

    def until(time, records):
        asked.append(time)
        return torch.tensor(len(asked) > 21)

    early = ht.simulate(
        net, net.patterns[0], 0.12, record="states", until=until, checkpoint=checkpoint, **options
    )
    close(early.times, whole.times[:22])
    close(early.states, whole.states[:22], 1e-8)
    close(early.final, whole.states[21], 1e-8)
    close(ht.simulate(net, early, 0.12 - early.clock, **options).final, whole.final, 1e-7)
    if checkpoint:
        close(
            *(torch.autograd.grad(r.square().sum(), net.rule.c)[0] for r in (early.final, whole.states[21])),
            1e-6,
        )
    close(torch.tensor(asked, dtype=torch.float64), early.times)


def test_until_needs_no_room_for_the_records_that_it_never_reaches():
    net = network(2000)
    run = ht.simulate(
        net, net.patterns[0], 1e9, until=lambda time, records: time > 1 or records["overlaps"].argmax() == 3
    )
    assert run.overlaps.argmax(-1).tolist().index(3) == len(run.times) - 1
    at_once = ht.simulate(net, net.patterns[0], 1, until=lambda *_: True)
    assert (at_once.times.tolist(), at_once.clock) == ([0], 0)
    assert torch.equal(at_once.final, net.patterns[0])


def test_until_must_give_one_answer():
    with pytest.raises(ValueError, match=r"until returned several.*all\(\)"):
        ht.simulate(network(batch=2), normal(120), 0.1, until=lambda time, records: records["variance"] < 0)
    with pytest.raises(TypeError, match=r"until=0\.1"):
        ht.simulate(network(), normal(120), 0.1, until=0.1)
