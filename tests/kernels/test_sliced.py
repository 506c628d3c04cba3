import numpy as np
import pytest
import scipy.sparse
import torch

from hebbtorch.kernels.sliced import Sliced, slice_up


def blocks(nets, neurons, density):
    rng = np.random.default_rng(neurons)
    members = [scipy.sparse.random_array((neurons, neurons), density=density, rng=rng) for _ in range(nets)]
    matrix = scipy.sparse.block_diag(members, "csr", np.float32).sorted_indices()
    return matrix, (
        torch.tensor(matrix.indptr).int(),
        torch.tensor(matrix.indices).int(),
        torch.tensor(matrix.data),
    )


@pytest.mark.parametrize(
    ("nets", "neurons", "density", "width"),
    [(1, 17, 0.9, 4096), (3, 2053, 0.01, 4096), (2, 4099, 0.005, 1000), (1, 70_001, 1e-4, 2**16)],
)
def test_the_product_is_scipys_whatever_the_threads(nets, neurons, density, width):
    matrix, parts = blocks(nets, neurons, density)
    vector, before, found = torch.linspace(-1, 1, nets * neurons).cos(), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(Sliced(*parts, neurons, width)(vector))
    finally:
        torch.set_num_threads(before)
    np.testing.assert_allclose(found[0], matrix @ vector.double().numpy(), rtol=1e-5)
    assert torch.equal(*found)


def test_nan_in_one_member_stays_there_and_a_short_vector_is_refused():
    sliced = slice_up(*blocks(2, 300, 0.1)[1], 300)
    assert sliced(torch.cat([torch.full((300,), torch.nan), torch.ones(300)]))[300:].isfinite().all()
    with pytest.raises(ValueError, match=r"needs \(600,\)"):
        sliced(torch.ones(599))


def test_matrices_that_would_be_mostly_padding_are_left_to_torch():
    assert slice_up(*blocks(1, 300, 0.002)[1], 300) is None
    hub = torch.tensor([0] + [20] * 20).int(), torch.arange(20).int(), torch.ones(20)
    assert Sliced(*hub, 20, 4096).request.padded == 0
