import pytest
import torch

import hebbtorch as ht
from hebbtorch.model import tuned
from tests.helpers import close, network, normal

BATCH = torch.Size([2, 3])


def large(**options):
    return network(5001, 37, batch=BATCH, dtype=torch.float32, **options)


@pytest.mark.parametrize("many_states", [False, True])
def test_kernel_products_equal_the_plain_ones(many_states):
    batch = torch.Size([4, 5]) if many_states else BATCH
    patterns, neurons = (220, 5001) if many_states else (37, 5001)
    plain = network(neurons, patterns, batch=1 if many_states else batch, dtype=torch.float32)._product()
    packed = tuned.product(plain, batch, 1000)
    if packed is plain:
        pytest.skip("this build of torch lacks the kernel")
    rates, loads = normal(*batch, neurons).float(), normal(*batch, patterns).float() / patterns**0.5
    close(packed.project(rates), plain.project(rates), 1e-6)
    close(packed.expand(loads), plain.expand(loads), 5e-6)


def test_tuned_tanh_keeps_its_relative_accuracy_from_tiny_to_huge():
    r = torch.logspace(-30, 30, 40_000) * normal(40_000).sign().float()
    close(tuned.activation(torch.tanh)(r) / r.double().tanh(), 1, 3e-7)


def test_other_patterns_and_other_batches_keep_the_plain_product():
    gaussian, signs = large(distribution="gaussian")._product(), large()._product()
    assert tuned.product(gaussian, BATCH, 1000) is gaussian
    assert tuned.product(signs, torch.Size([4, 2, 3]), 1000) is signs


def test_a_tuned_run_equals_one_with_gradients_which_is_plain():
    net = large()
    fast = ht.simulate(net, net.patterns[..., 0, :], 0.05, method="rk4")
    net.rule.requires_grad_()
    plain = ht.simulate(net, net.patterns[..., 0, :], 0.05, method="rk4")
    close(fast.overlaps, plain.overlaps, 1e-5)
    assert torch.autograd.grad(plain.variance.sum(), net.rule.gamma)[0] > 0
