import numpy as np
import pytest
import scipy.linalg

import hebbtorch as ht
from tests.helpers import close, network, normal


@pytest.mark.parametrize("patterns", [5, 20, 40])
@pytest.mark.parametrize(("c", "at_state"), [(0.3, False), (0.3, True), (-3, False)])
def test_growth_equals_the_norm_of_scipys_exponential(patterns, c, at_state):
    net, state = (
        network(30, patterns, c=c, gamma=0.6, cyclic=False, batch=2),
        normal(30) if at_state else None,
    )
    jacobian = (net.coupling()[1] / (state.cosh() ** 2 if at_state else 1)).numpy() - np.eye(30)
    expected = [np.linalg.norm(scipy.linalg.expm(jacobian * t), 2) for t in (0, 0.5, 3)]
    close(ht.transient_growth(net, [0, 0.005, 0.03], state)[:, 1], expected, 1e-8)


def test_overflow_is_infinite_and_negative_times_are_refused():
    assert ht.transient_growth(network(), [100.0]).isinf().all()
    with pytest.raises(ValueError, match="times"):
        ht.transient_growth(network(), [-1])
