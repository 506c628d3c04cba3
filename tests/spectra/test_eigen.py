import numpy as np
import pytest
import scipy.linalg
import torch

import hebbtorch as ht
from tests.helpers import close, network, normal, same_set


@pytest.mark.parametrize("patterns", [7, 30, 45])
@pytest.mark.parametrize("at_state", [False, True])
def test_eigenvalues_equal_those_of_the_dense_jacobian(patterns, at_state):
    net, state = network(30, patterns, depth=2, batch=2), normal(2, 30) if at_state else None
    jacobian = net.coupling() / (state[:, None].cosh() ** 2 if at_state else 1)
    for candidate in (net, net.to_dense()):
        values = ht.eigenvalues(candidate, state)
        same_set(values[1], np.linalg.eigvals(jacobian[1]), 1e-7)
        assert (values.real.diff() <= 0).all()
    assert ht.eigenvalues(net, state, reduced=True).shape == (2, min(patterns, 30))


@pytest.mark.parametrize("patterns", [7, 45])
def test_eigenvector_overlaps_equal_scipys_in_n_dimensions(patterns):
    net, state = network(30, patterns), normal(30)
    values, overlaps = ht.eigenvector_overlaps(net, state)
    expected, left, right = scipy.linalg.eig(net.coupling() / state.cosh() ** 2, left=True)
    match = np.abs(values.numpy()[:, None] - expected).argmin(1)
    close(overlaps.numpy() * np.abs((left.conj() * right).sum(0))[match] ** 2, 1, 1e-7)


def test_a_nan_parameter_is_an_error_and_not_a_crash():
    net = network()
    net.rule.gamma.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        ht.eigenvalues(net)
