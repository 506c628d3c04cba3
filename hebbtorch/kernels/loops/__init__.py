"""The source of the kernels, and its translation by Numba. The loops allocate nothing and raise nothing.

options                     how Numba compiles a function
memory, blocks, sharing     pointers, registers and threads
floats, signs, synapses     products with a stretch of neurons, for each way to store a matrix
products                    one such product on its own
normals                     NumPy's standard normal numbers
groups, network, tangents   the coordinates of a group of members, and their derivative
records                     what is kept at a saved time
fixed, adaptive, backward   the time loops
build                       from any of these to a module for LLVM
"""
