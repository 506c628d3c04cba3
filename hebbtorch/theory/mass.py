"""The share of eigenvalues beyond a vertical line, from G along that line."""

import numpy as np
import torch
from torch import Tensor

from hebbtorch.theory import pointwise
from hebbtorch.theory.boundary import Outline
from hebbtorch.theory.equations import Equations

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def mass_right_of(equations: Equations, outline: Outline, x: float) -> Tensor:
    """(1/2πi) ∮ G dw round the half-plane Re w > x > 0. NaN if G did not converge somewhere on the way.

    Unlike a sum of the density over a grid, this misses nothing in a band that is as thin as a hair.
    """
    curves = [*outline.outer, *outline.voids]
    shifted = zip(equations.mixture.shift, equations.mixture.gains, strict=True)
    # No atom lies further right than this.
    atom = max((shift * gains.values.real).max().item() for shift, gains in shifted)
    if max(atom, *(curve.real.max() for curve in curves)) <= x:
        return torch.zeros((), dtype=torch.float64, device="cpu")
    # G has a kink wherever the line meets a boundary, and varies on the scale x near the axis.
    far = 2 * max(atom, *(np.abs(curve).max() for curve in curves))
    ladder = np.geomspace(x, far, 2 + int(np.log2(far / x)))
    kinks = np.concatenate([_crossing_heights(curve, x) for curve in curves])
    kinks = kinks[np.abs(kinks) > 1e-4 * far]  # Re G is continuous across a hair on the real axis
    ends = np.unique(np.concatenate([-ladder, [0], ladder, kinks]))
    t, weights = (_NODES + 1) / 2, _WEIGHTS / 2
    y = np.concatenate([(ends[:-1, None] + np.diff(ends)[:, None] * t).ravel(), far / t, -far / t])
    dy = np.concatenate([(np.diff(ends)[:, None] * weights).ravel(), np.tile(far * weights / t**2, 2)])
    w = torch.from_numpy(x + 1j * y)
    # 1/w has no pole in the half-plane, and taking it away leaves nothing on the arc at infinity.
    return -(pointwise.solve(equations, w).green - 1 / w).real @ torch.from_numpy(dy) / (2 * np.pi)


def _crossing_heights(curve: np.ndarray, x: float) -> np.ndarray:
    """Im w at each place where the curve crosses the line Re w = x."""
    crosses = (curve.real[:-1] < x) != (curve.real[1:] < x)
    a, b = curve[:-1][crosses], curve[1:][crosses]
    return a.imag + (b - a).imag * (x - a.real) / (b - a).real
