"""Sparse matrices laid out for their products. All tensors are on the CPU.

A sparse product waits for the entries of the vector, which it reads in no order. So the columns are cut into bands,
whose part of the vector stays in the nearest cache and whose indices fit in two bytes. Within a band, rows of about
the same length form slices, and each row of a slice takes one lane of a register.
"""

import torch
from torch import Tensor

from hebbtorch import _memory
from hebbtorch.kernels import UnavailableError, cache, threads
from hebbtorch.kernels.layout import ROWS, SLICE, count_blocks
from hebbtorch.kernels.packed import Operator
from hebbtorch.kernels.structures import CompressedRows, Product, Slices

_WIDTHS = (2**12, 2**13, 2**14, 2**15, 2**16)  # of a band
_ENOUGH, _FEWEST = 20, 4  # synapses of a row in a band


def sparse_operator(starts: Tensor, columns: Tensor, values: Tensor, neurons: int) -> Operator:
    """For compressed rows with rising columns, in blocks of `neurons` on the diagonal. They are sliced if that pays, and fits."""
    if max(len(starts), len(values)) >= 2**31:
        raise UnavailableError("J has too many synapses for the indices of the compiled products")
    nets = (len(starts) - 1) // neurons
    density = len(values) / (nets * neurons**2)
    width = next((width for width in _WIDTHS if density * width >= _ENOUGH), _WIDTHS[-1])
    rows = compressed_rows(starts, columns, values, neurons)
    pays = density * min(width, neurons) >= _FEWEST and _memory.fits(values.shape, values, copies=6)
    return Operator((_sliced(rows, nets, width) if pays else None) or rows, ROWS, len(values) // nets)


def compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, net_step: int) -> CompressedRows:
    return CompressedRows(
        function=cache.address("synapses.multiply_rows", values.dtype),
        starts=starts.int().contiguous(),
        columns=columns.int().contiguous(),
        values=values.detach().contiguous(),
        net_step=net_step,
    )


def _sliced(rows: CompressedRows, nets: int, width: int) -> Product | None:
    """None if the slices would be mostly padding."""
    held = {name: rows.held(name) for name in ("starts", "columns", "values")}
    starts, values, neurons = held["starts"], held["values"], rows.net_step
    tasks, bands = nets * count_blocks(neurons, ROWS), count_blocks(neurons, width)
    slices = Slices(
        **held, net_step=neurons, threads=threads.team(len(values)), tasks=tasks, bands=bands, width=width
    )
    slices.firsts, slices.lengths = starts.new_zeros((2, tasks, bands, ROWS))
    threads.launch("synapses.count_synapses", values.dtype, slices)
    longest, order = slices.held("lengths").sort(
        dim=-1, descending=True, stable=True
    )  # rows beyond the last stay at the end
    places = torch.nn.functional.pad((longest[..., ::SLICE].flatten().long() * SLICE).cumsum(0), (1, 0))
    if (size := int(places[-1])) >= min(2 * len(values), 2**31):
        return None
    slices.order, slices.places = order.int(), places.int()
    slices.sources, slices.weights = starts.new_zeros(size, dtype=torch.int16), values.new_zeros(size)
    threads.launch("synapses.arrange", values.dtype, slices)
    slices.function, slices.firsts, slices.lengths = (
        cache.address("synapses.multiply_slices", values.dtype),
        None,
        None,
    )
    return slices
