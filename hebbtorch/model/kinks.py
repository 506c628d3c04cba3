"""Where an activation is not smooth, found from its values alone."""

import torch
from jaxtyping import Bool
from torch import Tensor

from hebbtorch.model.activations import Activation, derivative

_CELLS, _HALVINGS = 512, 45


@torch.no_grad()
def find_jumps(activation: Activation, like: Tensor) -> list[float]:
    """The currents, within about ±100, at which Φ jumps. Of several that lie close together it finds one."""
    if activation is torch.tanh:
        return []
    edges = (torch.linspace(-5.3, 5.3, _CELLS + 1, dtype=like.dtype, device=like.device) + 0.003).sinh()
    low, high = edges[:-1], edges[1:]
    below, above = activation(low), activation(high)
    whole = (above - below).abs()
    for _ in range(_HALVINGS):  # follow the half that changes more; only across a jump does the change last
        middle = (low + high) / 2
        value = activation(middle)
        left = (value - below).abs() > (above - value).abs()
        low, below = torch.where(left, low, middle), torch.where(left, below, value)
        high, above = torch.where(left, middle, high), torch.where(left, value, above)
    rest = (above - below).abs()
    jumps = (rest > 0.05 * whole) & (rest > 1e-3 * below.abs().maximum(above.abs()).clamp_min(1e-3))
    return [round(place, 6) + 0.0 for place in high[jumps].tolist()]


def name_jumps(jumps: list[float]) -> str:
    nearest = ", ".join(f"{place:g}" for place in sorted(sorted(jumps, key=abs)[:3]))
    return f"The activation jumps at {nearest}" + (" and elsewhere" if len(jumps) > 3 else "")


def on_a_kink(activation: Activation, currents: Tensor, within: Tensor) -> Bool[Tensor, "*batch"]:
    """Whether Φ or Φ′ jumps `within` so far of some current: then it changes as much over eight times the way."""
    found = torch.zeros_like(currents[..., 0], dtype=torch.bool)
    for function in () if activation is torch.tanh else (activation, lambda r: derivative(activation, r)):
        ends = [
            [function(currents + side * reach * within[..., None]) for side in (-1, 1)] for reach in (1, 8)
        ]
        near, far = ((above - below).abs() for below, above in ends)
        found |= ((near > far / 2) & (near > 1e-3 * ends[0][0].abs().clamp_min(1))).any(-1)
    return found
