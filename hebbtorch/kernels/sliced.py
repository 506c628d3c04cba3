"""Sparse matrices laid out for the kernel. All tensors are on the CPU, in float32 and int32.

A sparse product waits for the entries of the vector, which it reads in no order. So the columns are cut into bands,
whose part of the vector stays in the nearest cache and whose indices fit in two bytes. Within a band, rows of about
the same length form slices, and each row of a slice takes one lane of a register.
"""

import torch
from torch import Tensor

from hebbtorch import _memory
from hebbtorch.kernels import cache, layout
from hebbtorch.kernels.layout import ROWS, SLICE, SparseRequest, count_blocks
from hebbtorch.kernels.threads import count_threads, launch

_WIDTHS = (2**12, 2**13, 2**14, 2**15, 2**16)  # of a band
_ENOUGH, _FEWEST = 20, 4  # synapses of a row in a band


def slice_up(starts: Tensor, columns: Tensor, values: Tensor, neurons: int) -> "Sliced | None":
    """For compressed rows with rising columns, in blocks of `neurons` on the diagonal. None if it would not pay, or fit."""
    density = len(values) / (len(starts) - 1) / neurons
    width = next((width for width in _WIDTHS if density * width >= _ENOUGH), _WIDTHS[-1])
    if density * min(width, neurons) < _FEWEST or not _memory.fits(values.shape, values, copies=6):
        return None
    sliced = Sliced(starts, columns, values, neurons, width)
    return sliced if sliced.request.padded else None


class Sliced:
    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, neurons: int, width: int) -> None:
        nets, bands = (len(starts) - 1) // neurons, count_blocks(neurons, width)
        self.kernel, self.tasks, self.held = (
            cache.address("synapses"),
            nets * count_blocks(neurons, ROWS),
            dict[str, Tensor](),
        )
        self.request = SparseRequest(
            nets=nets, neurons=neurons, synapses=len(values), bands=bands, width=width
        )
        firsts, lengths = starts.new_zeros((2, self.tasks, bands, ROWS))
        self._run(layout.COUNT, starts=starts, columns=columns, firsts=firsts, lengths=lengths)
        longest, order = lengths.sort(
            dim=-1, descending=True, stable=True
        )  # rows beyond the last stay at the end
        places = torch.nn.functional.pad((longest[..., ::SLICE].flatten().long() * SLICE).cumsum(0), (1, 0))
        if (padded := int(places[-1])) < min(2 * len(values), 2**31):
            self.request.padded = padded
            slices = {
                "sources": starts.new_zeros(padded, dtype=torch.int16),
                "weights": values.new_zeros(padded),
            }
            self._run(layout.ARRANGE, values=values, order=order.int(), places=places.int(), **slices)
        del self.held["firsts"], self.held["lengths"]

    def __call__(self, vector: Tensor) -> Tensor:
        if vector.shape != (
            size := self.request.nets * self.request.neurons,
        ):  # compiled code would read past its end
            raise ValueError(f"A kernel got a vector of shape {tuple(vector.shape)}, and needs ({size},).")
        out = vector.new_empty(size)
        self._run(layout.MULTIPLY, given=vector, out=out)
        return out

    def _run(self, job: int, **arrays: Tensor) -> None:
        for name, array in arrays.items():
            self.held[name] = array.contiguous()
            setattr(self.request, name, self.held[name].data_ptr())
        self.request.job, self.request.threads = job, min(count_threads(), self.tasks)
        launch(self.kernel, self.request)
