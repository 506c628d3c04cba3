"""Compiled code on arrays. Each piece replaces a plain torch formula, and is tested against it.

tracing                 a torch function as a graph of its operations
terms, operations       formulas and their derivatives, and torch's operations as such formulas
functions, elementwise  from formulas to machine code
traced                  all of that for a cell
packed, sliced          dense matrices and sparse ones, laid out for their products
normals                 NumPy's standard normal numbers
time_loop               the memory of the time loop, and the calls of it
layout, structures      the sizes and the C structures that Python and the compiled code agree on
cache, threads          where the machine code comes from, and where it runs
loops/                  what Numba compiles; imported only for that

Some words have a fixed meaning throughout:

    project, expand     take the overlaps of N rates with P patterns; sum P patterns with coefficients
    lane                one number in a SIMD register
    block               the consecutive neurons that fill a few registers
    stretch             the consecutive neurons that one task handles, few enough to stay in the cache
    member              one state of a batch
    group               members that share a network, and go through each product together
    slot                one of a member's state-sized arrays in the time loop
    place               an index into an array of records, checks, noise or constants
"""

import os

FIRST_PROCESS = os.getpid()  # any other process that sees this value was forked from it


class UnavailableError(Exception):
    """Compiled code cannot do this work, so plain torch must. The message is a clause that says why."""
