import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

from hebbtorch import _seeding
from hebbtorch.kernels import layout, normals, sliced
from hebbtorch.kernels.packed import multiply, pack
from hebbtorch.kernels.structures import Slices
from tests.kernels.formulas import SIZES, check_products
from tests.kernels.threads import with_threads

KINDS = ["float32", "float64", *["signs"] * layout.HAS_SHUFFLE]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", SIZES)
def test_each_product_is_its_formula_and_threads_change_no_digit(kind, size):
    first, *others = with_threads(lambda: check_products(kind, *size))
    assert all(torch.equal(*pair) for other in others for pair in zip(first, other, strict=True))


@pytest.mark.skipif(not layout.HAS_SHUFFLE, reason="needs a processor that can run AVX2")
@pytest.mark.parametrize(
    ("name", "features", "kind"), [("haswell", "+avx,+avx2,+fma", "signs"), ("generic", "", "float32")]
)
def test_older_processors_get_the_same_formulas(name, features, kind):
    if features and layout.LANES == 8:
        pytest.skip("this processor is of that kind")
    program = f"from tests.kernels.formulas import *\nfor size in SIZES: check_products({kind!r}, *size)"
    chosen = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], env=chosen, check=True)


def test_one_entry_that_is_no_sign_makes_all_floats():
    patterns = torch.ones(2, 3, 4100)
    assert pack(patterns).is_signs == layout.HAS_SHUFFLE
    patterns[1, 2, -1] = 0.5
    assert not pack(patterns).is_signs


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("nets", "neurons", "density", "widths", "is_sliced"),
    [
        (1, 31, 0.9, (4096,), True),
        (3, 2053, 0.01, (4096,), True),
        (2, 4099, 0.005, (1000,), True),
        (1, 70_001, 1e-4, (2**16,), True),
        (2, 300, 0.002, (4096,), False),
    ],
)
def test_a_sparse_product_is_scipys_whatever_the_threads(
    monkeypatch, dtype, nets, neurons, density, widths, is_sliced
):
    monkeypatch.setattr(sliced, "_WIDTHS", widths)
    rng = np.random.default_rng(neurons)
    members = [scipy.sparse.random_array((neurons, neurons), density=density, rng=rng) for _ in range(nets)]
    matrix = scipy.sparse.block_diag(members, "csr").sorted_indices()
    parts = torch.tensor(matrix.indptr), torch.tensor(matrix.indices), torch.tensor(matrix.data).to(dtype)
    vectors = torch.linspace(-1, 1, 2 * nets * neurons, dtype=dtype).cos().view(nets, 2, neurons)

    def product():
        operator = sliced.sparse_operator(*parts, neurons)
        assert isinstance(operator.post, Slices) == is_sliced
        return multiply(operator, vectors, None, None, neurons)

    first, *others = with_threads(product)
    expected = np.stack([vectors[net].double().numpy() @ member.T for net, member in enumerate(members)])
    np.testing.assert_allclose(first, expected, rtol=50 * torch.finfo(dtype).eps)
    assert all(torch.equal(first, other) for other in others)


def test_a_matrix_whose_slices_would_be_mostly_padding_keeps_its_rows():
    hub = torch.tensor([0] + [100] * 100), torch.arange(100), torch.ones(100)
    assert sliced._sliced(sliced.compressed_rows(*hub, 100), 1, 4096) is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_normal_numbers_are_numpys_bit_for_bit_and_the_streams_go_on(dtype):
    """This many draws reach the ziggurat's tail, beyond 3.65, some hundred times."""
    expected = [stream.standard_normal(400_003) for stream in _seeding.streams(5, "noise", 3)]

    def drawn():
        streams = _seeding.streams(5, "noise", 3)
        rows = normals.draw(streams, 400, 1000, dtype)
        return rows.transpose(0, 1).flatten(1), [stream.standard_normal(3) for stream in streams]

    for rows, following in with_threads(drawn):
        assert torch.equal(rows, torch.from_numpy(np.stack(expected)[:, :-3]).to(dtype))
        assert np.array_equal(following, np.stack(expected)[:, -3:])


@pytest.mark.skipif(sys.platform != "linux", reason="it protects pages through Linux's C library")
def test_awkward_input_means_the_same_on_both_paths_and_no_kernel_oversteps_an_array():
    count = 25 * int(os.environ.get("PROPERTY_SCALE", 1))
    subprocess.run(
        [sys.executable, "-m", "tests.kernels.fenced", str(count)], cwd=Path(__file__).parents[2], check=True
    )
