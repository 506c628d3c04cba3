import pytest
import torch

import hebbtorch as ht
from hebbtorch.cells import Adapting, Current
from tests.guard import guard
from tests.helpers import close

EULER = {"method": "euler", "dt": 0.02, "seed": 0}


def uncoupled(neurons, **options):
    return ht.DenseNetwork(torch.zeros(neurons, neurons, dtype=torch.float64), tau=1, **options)


def test_each_neuron_and_variable_gets_its_own_level():
    net, levels = uncoupled(3, cell=Adapting(Current(), 0, 4)), torch.tensor([0.0, 0.5, 2.0])
    with guard():
        run = ht.simulate(net, [[0.0] * 3] * 2000, 15, noise={"adaptation": levels}, record=[], **EULER)
    assert net.split(run.final)["adaptation"].std(0).tolist() == pytest.approx([0, 1, 4], rel=0.05)
    both = ht.simulate(
        net, torch.zeros(2000, 3), 0.02, noise={"adaptation": 1, "current": levels}, **EULER
    ).final
    assert (both.std(0) / 0.2).tolist() == pytest.approx([0, 0.5, 2, 1, 1, 1], rel=0.05)
    assert torch.corrcoef(both[:, 1:].mT).fill_diagonal_(0).abs().max() < 0.1


def test_a_seed_gives_the_first_variable_the_same_noise_however_it_is_asked_for():
    expected = ht.simulate(uncoupled(4), {}, 1, noise=0.3, **EULER).final
    for noise in (0.3, [0.3] * 4, {"current": 0.3}, {"current": 0.3, "adaptation": 0}):
        close(
            ht.simulate(uncoupled(4, cell=Adapting(Current(), 0, 4)), {}, 1, noise=noise, **EULER).final[:4],
            expected,
        )


def test_levels_may_add_a_batch_and_a_run_goes_on_with_them():
    net, noise = uncoupled(4, cell=Adapting(Current(), 1, 4)), {"current": [[0.1], [0.2]], "adaptation": 0.3}
    first, whole = (ht.simulate(net, {}, duration, noise=noise, **EULER) for duration in (0.4, 1))
    assert whole.final.shape == (2, 8)
    close(ht.simulate(net, first, 0.6, noise=noise, **EULER).final, whole.final)
    close(ht.lyapunov_spectrum(net, {}, 1, transient=0, k=1, noise=noise, **EULER).final, whole.final)
    assert ht.simulate(net, ht.simulate(net, {}, 0.41, noise=noise, **EULER), 1, noise=0.1, **EULER).ok.all()
