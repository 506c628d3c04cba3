"""Activations on blocks."""

from typing import Any

from hebbtorch.kernels.loops.blocks import where_above
from hebbtorch.kernels.loops.memory import inline


@inline
def tanh(r: Any) -> Any:
    """A rational function, fitted for the least relative error, 2e-8, up to where float32 cannot tell tanh from 1."""
    r = where_above(r, 9.0, 9.0, where_above(-9.0, r, -9.0, r))
    z = r * r
    above = 1 + z * (0.133839804 + z * (3.49899624e-3 + z * (2.06612653e-5 + z * 1.34198259e-8)))
    below = 1 + z * (0.467173019 + z * (2.5890207e-2 + z * (3.29103864e-4 + z * 7.80473096e-7)))
    return r * above / below
