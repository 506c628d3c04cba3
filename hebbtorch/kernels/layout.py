"""The processor, and the sizes that suit it."""

import os

import llvmlite.binding as llvm
import torch


def _host_features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot ask on every system
        return ""


# Numba's environment variables can select a processor other than the host's.
PROCESSOR = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
FEATURES = os.environ.get("NUMBA_CPU_FEATURES", "" if PROCESSOR == "generic" else _host_features())

# A block of neurons fills PARTS registers of REGISTER bytes. Three blocks and their operands then use all the
# registers that there are: 32 with AVX-512, and otherwise 16.
PARTS, REGISTER = (8, 64) if "+avx512f" in FEATURES else (4, 32)
LANES = REGISTER // 4  # float32 numbers in a register
BLOCK = PARTS * LANES  # neurons in a block, in float32

HAS_SHUFFLE = "+avx2" in FEATURES  # without it, ±1 patterns are taken as floats
BITS = 4 if LANES == 16 else 2  # signs in one index into a table
WORD = 32  # signs in one word

STRETCH = 1024  # neurons in a task; few enough for the nearest cache, and for sums in float32
GROUP = 6  # vectors in a task of a product outside the time loop
ROWS = 2048  # rows of a sparse matrix in a task
SLICE = 16  # rows of a sparse matrix that are summed side by side, one in each lane


def lanes_of(dtype: torch.dtype) -> int:
    return REGISTER // dtype.itemsize


def count_blocks(size: int, block: int) -> int:
    """Divide `size` by `block`, rounding up."""
    return (size + block - 1) // block


def padded(size: int) -> int:
    """Round `size` up to whole blocks, of either dtype."""
    return count_blocks(size, BLOCK) * BLOCK
