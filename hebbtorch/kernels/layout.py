"""The processor, and the sizes that suit it."""

import os

import llvmlite.binding as llvm
import torch


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask on every system
        return ""


# Numba's own variables choose another processor than this one.
PROCESSOR = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if PROCESSOR == "generic" else _host_features())

# A block of neurons fills PARTS registers. Three blocks and their operands fill them all: 32 of 64 bytes, or 16 of 32.
PARTS, REGISTER = (8, 64) if "+avx512f" in FEATURES else (4, 32)
LANES = REGISTER // 4  # in float32
BLOCK = PARTS * LANES

HAS_SHUFFLE = "+avx2" in FEATURES  # without it, ±1 patterns are taken as floats
BITS = 4 if LANES == 16 else 2  # signs in one index into a table
WORD = 32  # signs in one word

STRETCH = 1024  # neurons in a task; few enough for the nearest cache, and for sums in float32
GROUP = 6  # vectors in a task of one product on its own
ROWS, SLICE = 2048, 16  # of a sparse matrix: in a task, and side by side


def lanes_of(dtype: torch.dtype) -> int:
    return REGISTER // dtype.itemsize


def count_blocks(size: int, block: int) -> int:
    return (size + block - 1) // block


def padded(size: int) -> int:
    """Room for whole blocks, in either dtype."""
    return count_blocks(size, BLOCK) * BLOCK
