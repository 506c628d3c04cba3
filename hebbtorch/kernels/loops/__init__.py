"""The source of the kernels, and its translation by Numba. The loops allocate nothing and raise nothing."""
