"""The checks and the memory limit that all packages share."""

import numpy as np
import pandas as pd
import pytest
import torch

import hebbtorch as ht
from hebbtorch import _memory
from tests.helpers import close

GB = 10**9


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pd.DataFrame(x).astype("Float64"),
        lambda x: pd.DataFrame(x).astype({0: "Int32", 1: "float32"}),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(">i2"),
        lambda x: x.astype(np.longdouble),
        np.ma.masked_invalid,
    ],
)
def test_any_array_of_numbers_is_taken(convert):
    x = np.array([[1.0, 2.0], [3.0, 4.0]])
    close(ht.DenseNetwork(convert(x)).weight, x)
    close(ht.Stimulus(convert(x), pd.Series([0, 1], dtype="Int64"))(1.5), x[1])


@pytest.mark.parametrize("gappy", [pd.DataFrame([[pd.NA]], dtype="Float64"), np.ma.masked_equal([[1]], 1)])
def test_a_missing_or_masked_entry_is_never_taken_for_a_number(gappy):
    with pytest.raises(ValueError, match="weight holds NaN"):
        ht.DenseNetwork(gappy)


V1 = {
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/job/memory.limit_in_bytes": 4 * GB,
    "memory/job/memory.usage_in_bytes": 3 * GB,
    "memory/job/memory.stat": f"active_file 7\ntotal_inactive_file {GB // 2}\ntotal_active_file {GB // 2}",
    "cpu/job/memory.limit_in_bytes": 1,
}
V2 = {
    "job/memory.max": 4 * GB,
    "job/memory.current": 3 * GB,
    "job/memory.stat": f"anon 9\ninactive_file {GB}\nactive_file 0",
    "job/step/memory.max": "max",
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("5:cpu:/job\n4:memory:/job/step\n0::/", V1),
        ("0::/job/step", V2),
        ("4:memory:/docker/elsewhere", {"memory/memory.limit_in_bytes": 2 * GB}),
    ],
)
def test_a_control_group_allows_its_limit_less_what_it_cannot_give_back(tmp_path, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(_memory._left_in_groups(tmp_path / "membership", tmp_path)) == 2 * GB
    assert 0 < _memory.available(torch.device("cpu")) < np.inf
