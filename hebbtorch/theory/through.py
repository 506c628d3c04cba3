"""The spectrum of a network of like cells at rest, as the image of J's.

The Jacobian is A + B J C, with the same small A, B and C in every neuron. So each eigenvalue λ of J gives it the
eigenvalues of A + λBC. They are the s at which the cell's transfer function χ(s) equals 1/λ.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from hebbtorch.cells import Cell
from hebbtorch.cells.alike import blocks_at_rest
from hebbtorch.theory.boundary import Boundary, area

if TYPE_CHECKING:
    from hebbtorch.theory.law import SpectralLaw

_REFINEMENTS, _LONGEST_STEP = 8, 0.01  # of a curve; relative to the size of the image


class CellLaw:
    """What `SpectralLaw.through` returns. Its plane is that of `ht.eigenvalues`, where rest is stable left of Re = 1.

    It reads the law and the cell at each call.
    """

    def __init__(self, law: "SpectralLaw", cell: Cell) -> None:
        self.law, self.cell = law, cell
        self._matrices()

    def _matrices(self) -> tuple[Tensor, Tensor]:
        """1 + A, and BC."""
        state, input, output = blocks_at_rest(self.cell)
        return state + torch.eye(len(state), dtype=state.dtype, device="cpu"), torch.outer(input, output)

    def right_edge(self) -> Float[Tensor, ""]:
        """The largest real part, outliers included. Differentiable once, in the law's parameters and the cell's."""
        return self._rightmost().real

    def frequency(self) -> Float[Tensor, ""]:
        """|Im| of the rightmost eigenvalue: the angular frequency, in radians for each τ, at which rest is lost."""
        return self._rightmost().detach().imag.abs()

    def _rightmost(self) -> Tensor:
        now, (own, loop) = self.law._snapshot(), self._matrices()
        scaled = (own.detach(), (now.unit or 1) * loop.detach())
        height = _RightmostImage(*(tuple(map(tuple, each.tolist())) for each in scaled))
        point = now.extreme(height)
        # The part without a graph picks the eigenvalue, since autograd through all of them fails where others coincide.
        matrix = own + point * loop
        value, left, right = (
            torch.from_numpy(each) for each in _rightmost_mode(matrix.detach().numpy()[None])
        )
        return (value[0] + left[0] @ (matrix - matrix.detach()) @ right[0]).to(now.device)

    def outliers(self) -> Complex[Tensor, " outlier"]:
        """The images of the law's outliers, one for each variable of the cell, the rightmost first."""
        points, (own, loop) = self.law.outliers().detach(), (each.detach() for each in self._matrices())
        values = torch.linalg.eigvals(own + points.cpu()[:, None, None] * loop).flatten()
        return values[values.real.argsort(descending=True)].to(points.device)

    def boundary(self) -> Boundary:
        """The image of the bulk's boundary. A cell with several variables may turn one curve into several."""
        source, (own, loop) = self.law.boundary(), (each.detach().numpy() for each in self._matrices())
        # Run the curves with the spectrum on their left. Images keep that, so the sign of their area tells their kind.
        oriented = [
            curve.numpy(force=True) for curve in (*source.outer, *(void.flip(0) for void in source.voids))
        ]
        curves = [image for curve in oriented for image in _images(own, loop, curve)]
        size = max(np.abs(curve - curves[0][0]).max() for curve in curves)
        curves = [curve for curve in curves if np.abs(curve - curve[0]).max() >= 1e-9 * size] or curves
        is_void = [area(curve) < -1e-6 * np.abs(np.diff(curve)).sum() ** 2 for curve in curves]
        outer = [curve for curve, void in zip(curves, is_void, strict=True) if not void]
        voids = [curve[::-1].copy() for curve, void in zip(curves, is_void, strict=True) if void]
        device, radius = source.outer[0].device, max(np.abs(curve).max() for curve in oriented)
        return Boundary(
            [torch.from_numpy(curve).to(device) for curve in sorted(outer, key=area, reverse=True)],
            [torch.from_numpy(curve).to(device) for curve in sorted(voids, key=area, reverse=True)],
            source.resolution * size / (2 * radius or 1),
        )

    def __repr__(self) -> str:
        return f"{self.law}.through({type(self.cell).__name__})"


@dataclass(frozen=True)
class _RightmostImage:
    """The height of w is the largest real part among the eigenvalues of `own` + w `loop`. Tuples let it key a cache."""

    own: tuple[tuple[float, ...], ...]
    loop: tuple[tuple[float, ...], ...]

    def __call__(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loop = np.array(self.loop)
        values, left, right = _rightmost_mode(np.array(self.own) + np.nan_to_num(w)[:, None, None] * loop)
        return values.real, (left @ loop * right).sum(-1)


def _rightmost_mode(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each matrix, with left and right eigenvectors whose product is 1."""
    every, (values, rights) = np.arange(len(matrices)), np.linalg.eig(matrices)
    chosen = values.real.argmax(-1)
    value, right = values[every, chosen], rights[every, :, chosen]
    twins, lefts = np.linalg.eig(matrices.swapaxes(1, 2))
    left = lefts[every, :, np.abs(twins - value[:, None]).argmin(-1)]
    product = (left * right).sum(-1, keepdims=True)
    return value, left / np.where(np.abs(product) > 1e-100, product, np.inf), right


def _images(own: np.ndarray, loop: np.ndarray, curve: np.ndarray) -> list[np.ndarray]:
    """The closed curves that the eigenvalues of `own` + w `loop` draw as w goes round `curve`, again and again."""
    for refinement in range(_REFINEMENTS + 1):
        values = np.linalg.eigvals(own + curve[:, None, None] * loop)
        for step in range(1, len(values) if len(own) > 1 else 0):
            values[step] = values[step, _matched(values[step - 1], values[step])]
        too_long = (
            np.abs(np.diff(values, axis=0)).max(-1) > _LONGEST_STEP * np.abs(values - values[0, 0]).max()
        )
        if not too_long.any() or refinement == _REFINEMENTS:
            break
        curve = np.insert(curve, np.flatnonzero(too_long) + 1, (curve[:-1] + curve[1:])[too_long] / 2)
    following, unused, images = _matched(values[-1], values[0]), set(range(len(own))), []
    while unused:
        laps = [unused.pop()]
        while (branch := following[laps[-1]]) in unused:
            unused.remove(branch)
            laps.append(branch)
        images.append(np.append(values[:-1, laps].T, values[0, laps[0]]))
    return images


def _matched(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each of `before`, the index of its own among `after`."""
    return np.asarray(scipy.optimize.linear_sum_assignment(np.abs(before[:, None] - after) ** 2)[1])
