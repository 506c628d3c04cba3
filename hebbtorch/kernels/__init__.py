"""Compiled loops on arrays. Each stands in for a plain torch formula, and the tests hold it against that formula.

tracing     a torch function as a graph of its operations
packed      patterns laid out for the kernels, and the jobs that run on them
sliced      sparse matrices laid out for their kernel
layout      the sizes and the request that Python and the compiled code agree on
cache       machine code, from the disk or from Numba
threads     running it on torch's threads
loops/      what Numba compiles; imported only for that
"""

import os

FIRST_PROCESS = os.getpid()  # any other process that sees this value was forked from it
