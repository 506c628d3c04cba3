import pytest
import torch

import hebbtorch as ht
from hebbtorch.model import tuned
from tests.helpers import close, network, normal

BATCH = torch.Size([2, 3])


def large(**options):
    return network(5001, 37, batch=BATCH, dtype=torch.float32, **options)


def test_packed_products_equal_the_plain_ones():
    plain = large()._product()
    packed = tuned.product(plain, BATCH, 1000)
    if packed is plain:
        pytest.skip("this build of torch has no 8-bit kernel")
    rates, loads = normal(2, 3, 5001).float(), normal(2, 3, 37).float()
    close(packed.project(rates), plain.project(rates), 1e-6)
    close(packed.expand(loads), plain.expand(loads), 2e-5)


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
