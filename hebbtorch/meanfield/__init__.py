"""The dynamics of a network as N → ∞.

`theory.py` is the public face. `refining.py` drives the solvers for the steady state (`steady.py`,
`exponent.py`) and for recall (`recall.py`), and `sampling.py` stands in where the equations do not close. The
solvers work in NumPy, with τ = 1. docs/reference/mean_field.md writes the equations out, in the letters that are used
here.
"""
