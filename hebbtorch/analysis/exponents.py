"""Numbers that follow from Lyapunov exponents and their running estimates."""

import torch
from torch import Tensor

_BLOCKS = 10  # stretches of the run whose scatter gives the standard error


def standard_error(history: Tensor, times: Tensor) -> Tensor:
    """Estimate the exponents' standard error by batch means, from their running estimates. One estimate alone gives NaN."""
    blocks = min(_BLOCKS, len(times))
    ends = [(block + 1) * len(times) // blocks - 1 for block in range(blocks)]
    t = times[ends].reshape(-1, *[1] * (history.ndim - 1))
    # How much more each block grew than the final exponent would have it grow.
    surplus = (history[ends] - history[-1]) * t
    surplus, lengths = (part.diff(dim=0, prepend=torch.zeros_like(part[:1])) for part in (surplus, t))
    return ((surplus.square() / lengths).sum(0) / ((blocks - 1) * times[-1])).sqrt()


def kaplan_yorke(exponents: Tensor, complete: bool) -> Tensor:
    """Compute the Kaplan–Yorke dimension, which is where the running sum of the exponents crosses zero.

    If the sum never does, the result is their number for a `complete` spectrum, and NaN otherwise.
    """
    count = exponents.shape[-1]
    expanding = exponents.cumsum(-1) >= 0
    whole = expanding.sum(-1)
    following = exponents.gather(-1, whole.clamp_max(count - 1)[..., None])[..., 0]
    dimension = whole + torch.where(expanding, exponents, 0).sum(-1) / following.abs()
    return torch.where(whole < count, dimension, count if complete else torch.nan)
