"""What Python and the compiled code agree on: the processor, the sizes that suit it, and the form of a request."""

import ctypes
import os

import llvmlite.binding as llvm

# Numba's own variables choose another processor than this one.
PROCESSOR = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURES = os.environ.get(
    "NUMBA_CPU_FEATURES", "" if PROCESSOR == "generic" else llvm.get_host_cpu_features().flatten()
)

# A block of neurons fills PARTS registers. Three blocks and their operands fill them all: 32 of 16 lanes, or 16 of 8.
PARTS, LANES = (8, 16) if "+avx512f" in FEATURES else (4, 8)
BLOCK = PARTS * LANES

HAS_SHUFFLE = "+avx2" in FEATURES  # without it, ±1 patterns are taken as floats
BITS = LANES.bit_length() - 1  # signs in one index into a register
SPAN = BITS * PARTS  # numbers in one block of tables
ROUNDS = -(-BLOCK // SPAN)  # blocks of tables for one block of neurons

STRETCH = 2048 // BLOCK  # blocks in a task; few enough for float32 sums
GROUP = 6  # vectors in a task

PACK, EXPAND, PROJECT, RESPOND, JVP = range(5)
CURVES = ("tanh", "erf", "relu", "softplus", "linear", "step")
TANH, ERF, RELU, SOFTPLUS, LINEAR, STEP = range(len(CURVES))

ROWS, SLICE = 2048, 16  # of a sparse matrix: in a task, and side by side
COUNT, ARRANGE, MULTIPLY = range(3)


class Request(ctypes.Structure):
    """A kernel's arguments. An array is its address, 0 if it is not in use, and its rows are `…_step` floats apart."""

    _fields_ = [
        (name, ctypes.c_int64)
        for name in (
            *("job", "nets", "vectors", "count", "neurons"),  # so many vectors for each network, and P and N
            *(
                "expanding",
                "expanding_rows",
                "projecting",
                "projecting_rows",
            ),  # the tiles, and the rows of one
            *("rows", "sharing"),  # each network's vectors, and how many in a row share a row of `given`
            *("coefficients", "coefficients_step", "cue", "cue_step", "given", "given_step"),
            *("curve", "shape", "shape_step"),  # the activation, and its threshold, scale, height and offset
            *("out", "overlaps", "parts", "scratch", "scratch_step"),
            *("threads", "started", "finished", "refused"),
        )
    ]


class SparseRequest(ctypes.Structure):
    """The same for a sparse matrix."""

    _fields_ = [
        (name, ctypes.c_int64)
        for name in (
            *("job", "nets", "neurons", "bands", "width"),
            *("synapses", "starts", "columns", "values"),  # as compressed rows
            *("firsts", "lengths", "order"),  # of the rows in each band
            *("padded", "places", "sources", "weights"),  # as slices
            *("given", "out", "threads", "started", "finished"),
        )
    ]


def count_blocks(size: int, block: int) -> int:
    return (size + block - 1) // block
