"""The spectrum of a network as N → ∞, which we call its law.

`law.py` is the public face. At each call it takes a `Snapshot` of its parameters, which scales them into the
saddle-point `Equations`. `pointwise.py` solves those at given points of the plane, for the Green's function
and the density. `seeds.py` and `tracer.py` find and follow the spectrum's boundary. docs/reference/theory.md writes the
equations out, in the letters that are used here.

All of it computes on the CPU in float64, because the work is small and full of branches.
"""
