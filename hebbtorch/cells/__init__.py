"""One neuron's equations. Every kind of network, and the layer, takes one of these as `cell=`.

`Current` and `Rate` have one variable. `Adapting`, `Filtered` and `Depressing` add variables to any cell.
Subclass `Cell` to write your own.
"""

from hebbtorch.cells.base import Cell
from hebbtorch.cells.leaky import Current, Rate
from hebbtorch.cells.wrappers import Adapting, Depressing, Filtered

__all__ = ["Adapting", "Cell", "Current", "Depressing", "Filtered", "Rate"]
