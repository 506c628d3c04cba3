"""The N → ∞ law: gains, saddle-point equations, boundary tracer.

It computes on the CPU in float64, because the work is small and full of branches.
"""
