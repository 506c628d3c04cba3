"""Run the kernels on awkward input, with each new tensor placed just before a protected page of memory.

A kernel that reads or writes past the end of an array then crashes the process.
"""

import ctypes
import mmap
import sys

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

import hebbtorch as ht
from hebbtorch.couplings import base, compiled
from hebbtorch.kernels import packed
from tests.cells.examples import Oscillator
from tests.paths import on_both

_MAKERS = {"new_empty", "new_zeros", "zeros", "empty", "contiguous", "int"}


class Fenced(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        made = func(*args, **(kwargs or {}))
        if (
            getattr(func, "__name__", "") not in _MAKERS
            or made.requires_grad
            or not made.numel()
            or (args and made is args[0])
        ):
            return made
        size = -(-made.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
        pages = mmap.mmap(-1, size + mmap.PAGESIZE)
        ctypes.CDLL(None).mprotect(
            ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(pages, size))), mmap.PAGESIZE, 0
        )
        return (
            torch.frombuffer(pages, dtype=made.dtype, count=made.numel(), offset=size - made.nbytes)
            .view(made.shape)
            .copy_(made)
        )


def awkward(rng, *shape):
    """Return a random tensor whose memory is strided, transposed, expanded or contiguous."""
    values, how = torch.from_numpy(rng.standard_normal((*shape, 2), np.float32)), rng.integers(4)
    if how == 0 or len(shape) < 2:
        return values[..., 0]
    plain = values[..., 0].contiguous()
    return [plain.mT.contiguous().mT, plain[:1].expand(shape), plain][how - 1]


def check(seed):
    rng = np.random.default_rng(seed)
    neurons, count = int(rng.choice([2, 7, 31, 33, 255, 257, 1025, 2049])), int(rng.choice([1, 3, 8, 9, 33]))
    batch, states = [((), (1,)), ((), (7,)), ((2,), (2,)), ((2,), (4, 2))][rng.integers(4)]
    patterns = awkward(rng, *batch, count, neurons)
    patterns = torch.nn.Parameter(patterns.sign() if rng.integers(2) else patterns, requires_grad=False)
    cell = [
        ht.cells.Current,
        ht.cells.Rate,
        Oscillator,
        lambda: ht.cells.Current(gain=awkward(rng, neurons).abs()),
    ][rng.integers(4)]()
    net = ht.HebbianNetwork(patterns, ht.DeepHebbianRule(0, 0.5 / count**0.5), tau=1, cell=cell)
    if kind := rng.integers(3):
        net = (
            net.to_dense()
            if kind == 1 and neurons < 300
            else net.to_sparse(min(1, rng.choice([2, 20]) / neurons), seed=seed)
        )
    start, drive = (
        awkward(rng, *states, neurons),
        [None, awkward(rng, neurons), ht.Stimulus(awkward(rng, 3, neurons), 0.1, "linear")][rng.integers(3)],
    )

    def work():
        options, given = (
            {"input": drive, "record": ["overlaps", "correlations", "variance"]},
            start.detach().requires_grad_(),
        )
        noisy = ht.simulate(net, start, 0.3, method="euler", dt=0.1, noise=0.1, seed=0, **options)
        gradient = torch.autograd.grad(
            ht.simulate(net, given, 0.2, method="rk4", input=drive).final.sum(), given
        )[0]
        exponents = ht.lyapunov_spectrum(
            net, start, 0.2, transient=0, k=2, dt=0.1, seed=0, input=drive
        ).exponents
        return [*noisy.records.values(), ht.simulate(net, start, 0.3, **options).final, gradient, exponents]

    with Fenced():
        for found, expected in zip(*on_both(work), strict=True):
            torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


if __name__ == "__main__":
    base._REPAYS_LOADING = base._REPAYS_A_COPY = compiled._REPAYS_A_CALL = packed._MIN_SIGNS = 0
    for seed in range(int(sys.argv[1])):
        print(seed, flush=True)
        check(seed)
