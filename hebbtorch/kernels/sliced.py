"""Sparse matrices laid out for their products. All tensors are on the CPU.

A sparse product is limited by its scattered reads of the vector. So the columns are cut into bands, whose
part of the vector stays in the L1 cache and whose indices fit in two bytes. Within a band, rows of about the
same length form slices, and each row of a slice takes one lane of a register.
"""

import torch
from torch import Tensor

from hebbtorch import _memory
from hebbtorch.kernels import UnavailableError, cache, threads
from hebbtorch.kernels.layout import ROWS, SLICE, count_blocks
from hebbtorch.kernels.packed import Operator
from hebbtorch.kernels.structures import CompressedRows, Product, Slices

_WIDTHS = (2**12, 2**13, 2**14, 2**15, 2**16)  # the possible numbers of columns in a band
_ENOUGH = 20  # the narrowest band is chosen in which a row has this many synapses on average
_MIN_SYNAPSES = 4  # with fewer synapses of a row in a band, slicing does not pay


def sparse_operator(starts: Tensor, columns: Tensor, values: Tensor, neurons: int) -> Operator:
    """Lay out a CSR matrix with sorted columns, which has a diagonal block of `neurons` for each network.

    It is sliced if that pays and fits in memory, and otherwise stays in CSR form.
    """
    if max(len(starts), len(values)) >= 2**31:
        raise UnavailableError("J has too many synapses for the indices of the compiled products")
    nets = (len(starts) - 1) // neurons
    density = len(values) / (nets * neurons**2)
    width = next((width for width in _WIDTHS if density * width >= _ENOUGH), _WIDTHS[-1])
    rows = compressed_rows(starts, columns, values, neurons)
    pays = density * min(width, neurons) >= _MIN_SYNAPSES and _memory.fits(values.shape, values, copies=6)
    return Operator((_sliced(rows, nets, width) if pays else None) or rows, ROWS, len(values) // nets)


def compressed_rows(starts: Tensor, columns: Tensor, values: Tensor, net_step: int) -> CompressedRows:
    """Wrap a CSR matrix as a `Product`. `net_step` is the rows of one network, or 0 if all share it."""
    return CompressedRows(
        function=cache.address("synapses.multiply_rows", values.dtype),
        starts=starts.int().contiguous(),
        columns=columns.int().contiguous(),
        values=values.detach().contiguous(),
        net_step=net_step,
    )


def _sliced(rows: CompressedRows, nets: int, width: int) -> Product | None:
    """Rearrange `rows` into bands of that `width` and slices, or return None if half would be padding."""
    held = {name: rows.held(name) for name in ("starts", "columns", "values")}
    starts, values, neurons = held["starts"], held["values"], rows.net_step
    tasks = nets * count_blocks(neurons, ROWS)
    bands = count_blocks(neurons, width)
    slices = Slices(
        **held, net_step=neurons, threads=threads.team(len(values)), tasks=tasks, bands=bands, width=width
    )
    slices.firsts, slices.lengths = starts.new_zeros((2, tasks, bands, ROWS))
    threads.launch("synapses.count_synapses", values.dtype, slices)
    # The sort is stable, so the padding rows beyond the last neuron stay at the end.
    longest, order = slices.held("lengths").sort(dim=-1, descending=True, stable=True)
    places = torch.nn.functional.pad((longest[..., ::SLICE].flatten().long() * SLICE).cumsum(0), (1, 0))
    if (size := int(places[-1])) >= min(2 * len(values), 2**31):
        return None
    slices.order, slices.places = order.int(), places.int()
    slices.sources = starts.new_zeros(size, dtype=torch.int16)
    slices.weights = values.new_zeros(size)
    threads.launch("synapses.arrange", values.dtype, slices)
    slices.function = cache.address("synapses.multiply_slices", values.dtype)
    slices.firsts = None
    slices.lengths = None
    return slices
