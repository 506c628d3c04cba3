import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from hebbtorch.kernels import layout
from hebbtorch.kernels.packed import Job, pack
from tests.kernels.formulas import check_jobs, products_error

SIZES = [(1, 1, 1, 1), (1, 3, 127, 2), (3, 17, 257, 1), (2, 41, 2053, 7), (1, 131, 4099, 13), (5, 2, 6151, 3)]


@pytest.mark.parametrize("signs", [True, False])
@pytest.mark.parametrize(("nets", "count", "neurons", "vectors"), SIZES)
def test_each_job_is_its_formula(signs, nets, count, neurons, vectors):
    assert len(check_jobs(signs, nets, count, neurons, vectors)) == 5


@pytest.mark.parametrize("signs", [True, False])
def test_threads_change_no_digit(signs):
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(check_jobs(signs, 2, 11, 9001, 7))
    finally:
        torch.set_num_threads(before)
    assert all(torch.equal(*pair) for other in results[1:] for pair in zip(results[0], other, strict=True))


@pytest.mark.skipif(not layout.HAS_SHUFFLE, reason="needs a processor that can run AVX2")
@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("generic", "")])
def test_older_processors_get_the_same_formulas(name, features):
    program = f"""
from tests.kernels.formulas import check_jobs, products_error
for size in {SIZES}:
    check_jobs(True, *size)
    assert {not features} or products_error(*size) < 1e-6"""
    chosen = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], env=chosen)
    assert done.returncode == 0


def test_one_entry_that_is_no_sign_makes_all_floats():
    patterns = torch.ones(2, 3, 4100)
    patterns[1, 2, -1] = 0.5
    assert not pack(patterns).signs
    assert pack(patterns, may_copy=False) is None


def tanh(values):
    """As the overlap of one neuron with a pattern of 1."""
    job = Job(pack(torch.ones(1, 1, 1)), layout.RESPOND, torch.arange(len(values))[None])
    job.hold("cue", values[:, None], len(values), 1)
    return job(torch.tensor([[0.0, 1.0]]).repeat(len(values), 1))[:, 0]


def test_tanh_keeps_six_digits_from_tiny_to_huge_currents():
    r = torch.cat([torch.linspace(-12, 12, 4000), torch.logspace(-30, 30, 601)])
    np.testing.assert_allclose(tanh(r), np.tanh(r.double().numpy()), rtol=5e-7)
    assert tanh(torch.tensor([0.0, torch.inf, -torch.inf])).tolist() == pytest.approx([0, 1, -1], abs=3e-7)


def test_nan_goes_through():
    assert tanh(torch.tensor([torch.nan, 1.0])).isnan().tolist() == [True, False]


def test_an_array_that_is_too_small_never_reaches_compiled_code():
    job = Job(pack(torch.ones(1, 2, 300)), layout.PROJECT, torch.arange(2)[None])
    with pytest.raises(ValueError, match=r"needs \(2, 300\)"):
        job(given=torch.ones(2, 299))


@pytest.mark.skipif(not layout.HAS_SHUFFLE, reason="without AVX2, ±1 patterns are taken as floats")
@pytest.mark.parametrize(("nets", "count", "neurons", "vectors"), SIZES)
def test_projecting_on_products_of_signs_is_its_formula(nets, count, neurons, vectors):
    assert products_error(nets, count, neurons, vectors) < 1e-6
