"""Compiled code on arrays. Each piece stands in for a plain torch formula, and the tests hold it against that formula.

tracing                 a torch function as a graph of its operations
terms, operations       formulas and their derivatives, and torch's operations as such formulas
functions, elementwise  from formulas to machine code
traced                  all of that for a cell
packed, sliced          dense matrices and sparse ones, laid out for their products
normals                 NumPy's standard normal numbers
time_loop               the memory of the time loop, and the calls of it
layout, structures      the sizes and the records that Python and the compiled code agree on
cache, threads          where the machine code comes from, and where it runs
loops/                  what Numba compiles; imported only for that
"""

import os

FIRST_PROCESS = os.getpid()  # any other process that sees this value was forked from it


class UnavailableError(Exception):
    """Compiled code cannot do this work, so plain torch must. The message is a clause that says why."""
