"""The dynamics at N = ∞, in units of τ and in NumPy. docs/mean_field.md writes the equations out."""
