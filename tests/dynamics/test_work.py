"""What a run costs, counted and never timed."""

from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import hebbtorch as ht
from hebbtorch import _seeding
from tests.helpers import network
from tests.paths import on_path


class Launches(TorchDispatchMode):
    """Counts the operations that would each launch a kernel on a GPU, or read from it: all but views."""

    def __init__(self):
        super().__init__()
        self.names, self.on_patterns = Counter(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if not (function.is_view or torch.Tag.inplace_view in function.tags or name == "_unsafe_view"):
            self.names[name] += 1
            self.on_patterns += "mm" in name and any(getattr(arg, "shape", ())[-2:] in SHAPES for arg in args)
        return function(*args, **(kwargs or {}))


SHAPES = [(8, 120), (120, 8)]  # of the patterns and of their transpose


def counted(net, duration, **options):
    with on_path("plain"), Launches() as launches:
        stats = ht.simulate(net, net.patterns[..., 0, :], duration, **options).stats
    return launches, stats


@pytest.mark.parametrize("batch", [None, 3])
@pytest.mark.parametrize("kind", ["hebbian", "driven", "dense"])
def test_a_dormand_prince_try_launches_at_most_70_operations(kind, batch):
    net = network(batch=batch).to_dense() if kind == "dense" else network(batch=batch)
    options = {"save_every": 10, "input": 0.1 if kind == "driven" else None}
    (short, first), (long, second) = (counted(net, duration, **options) for duration in (0.5, 1.5))
    tries = (second.evaluations - first.evaluations) / 6
    assert tries > 30
    assert (long.names.total() - short.names.total()) / tries <= 70


@pytest.mark.parametrize("method", ["dopri5", "rk4", "euler"])
def test_records_cost_no_products_with_the_patterns(method):
    net = network(batch=3)
    few, many = (counted(net, 1.0, method=method, save_every=gap)[0].on_patterns for gap in (0.1, 0.005))
    assert few > 500
    assert (
        many - few < 0.05 * few
    )  # 190 more records; one that follows a short step may need its own products


@pytest.mark.parametrize("threads", [1, 3])
def test_noise_drawn_in_parallel_is_each_members_own_stream(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    rows = _seeding.gaussian_rows(_seeding.streams(5, "noise", 4), 9, 5000, torch.float64)
    one_by_one = [
        [stream.standard_normal(5000) for _ in range(9)] for stream in _seeding.streams(5, "noise", 4)
    ]
    assert np.array_equal(rows.transpose(0, 1), one_by_one)
