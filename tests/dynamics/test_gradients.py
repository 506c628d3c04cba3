import pytest
import torch

import hebbtorch as ht
from tests.guard import LiveBytes
from tests.helpers import close, network, normal
from tests.paths import on_path

SOLVERS = {
    "dopri5": {"rtol": 1e-9},
    "rk4": {"method": "rk4"},
    "noise": {"method": "euler", "noise": 0.1, "seed": 0},
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("checkpoint", [False, True])
def test_gradcheck_in_the_rule_the_patterns_the_start_and_the_input(solver, changing, checkpoint):
    def outputs(c, gamma, patterns, start, strength):
        net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(c, gamma, 2))
        drive = (lambda t: strength * torch.cos(100 * t)) if changing else strength
        run = ht.simulate(net, start, 0.012, input=drive, checkpoint=checkpoint, **SOLVERS[solver])
        return torch.cat([run.overlaps.flatten(), run.final])

    inputs = [
        normal(*shape, seed=seed).squeeze().requires_grad_()
        for seed, shape in enumerate([(1,), (1,), (3, 8), (8,), (8,)])
    ]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


@on_path("plain")
def test_checkpoints_give_the_same_gradient_in_far_less_memory():
    net, results = network(5000, 4).requires_grad_(), []
    for checkpoint in (False, True):
        with LiveBytes() as memory:
            run = ht.simulate(
                net, net.patterns[0], 0.16, method="rk4", dt=0.004, save_every=0.16, checkpoint=checkpoint
            )
            results.append((torch.autograd.grad(run.variance.sum(), net.rule.gamma)[0], memory.peak))
    close(results[1][0], results[0][0])
    assert results[1][1] < results[0][1] / 3


def test_a_diverged_member_does_not_spoil_the_others_gradient():
    net = ht.DenseNetwork(torch.eye(1, dtype=torch.float64), activation=torch.square).requires_grad_()
    with pytest.warns(RuntimeWarning, match="diverged"):
        both = ht.simulate(net, [[0.5], [3.0]], 0.01, rtol=1e-7)
    alone = ht.simulate(net, [0.5], 0.01, rtol=1e-7)
    close(
        torch.autograd.grad(both.final[0], net.weight)[0],
        torch.autograd.grad(alone.final, net.weight)[0],
        1e-6,
    )
